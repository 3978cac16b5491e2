#pragma once

#include <memory>
#include <vector>

#include "controller/rounds/member.h"
#include "proto/wire/datagram.h"

namespace beaver::controller {

// What the state machines want sent.
struct Outbox {
  std::vector<std::pair<Endpoint, Datagram>> datagrams;
  std::vector<std::pair<SessionId, std::shared_ptr<const v1::Instruction>>> instructions;
};

// What holds for a whole generation of a group.
struct GenerationParams {
  void Send(const Member& to, IdRun ids, const Datagram::Body& body, Outbox& out) const {
    out.datagrams.emplace_back(to.control, Datagram{group, generation, to.incarnation, ids, body});
  }

  GroupId group;
  std::string group_name;
  Generation generation;
  Nanos tau_min{};  // Unused with one SLB.
  uint32_t drift_ppm = 0;
};

}  // namespace beaver::controller
