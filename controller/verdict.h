// The rules that decide whether a snapshot is accepted. docs/protocol.md gives the reasoning.
#pragma once

#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "beaver/v1/snapshot.pb.h"
#include "controller/member.h"
#include "proto/datagram.h"

namespace beaver::controller {

// The first answer of its kind, and when it had arrived at the latest.
template <typename Body>
struct Answer {
  Body body;
  ControllerTime arrival;
};

struct SlbEvidence {
  Member member;
  std::optional<Answer<Ack>> ack;
  bool left = false;
};

class StateFile;

struct Recorded {
  v1::RecorderResult result;
  std::shared_ptr<StateFile>
      file;  // May be null. Unless the store takes it, it goes with its last owner.
};

struct BackendEvidence {
  bool Complete() const { return fin && states.size() == member.recorders.size(); }

  Member member;  // With only the recorders that were asked for.
  bool arming = false;
  std::optional<Answer<Fin>> fin;
  std::map<std::string, Recorded> states;
  bool left = false;
};

// All that a round has learned.
struct Evidence {
  Nanos tau_min{};  // Unused with one SLB.
  uint32_t drift_ppm = 0;
  ControllerTime start;  // No INIT for this id or a later one left before this.
  ControllerTime end;
  std::vector<SlbEvidence> slbs;
  std::vector<BackendEvidence> backends;
  bool membership_changed = false;
  // Whether the time for answers is up. Until then, only a member that has left is missing.
  bool expired = false;
};

struct Rejection {
  v1::Reason reason = v1::REASON_UNSPECIFIED;
  std::string host;
  std::string detail;
};

// The first rule that fails, if any does. Acceptance also needs every answer to be in.
std::optional<Rejection> Judge(const Evidence& evidence);

// An upper bound on the true time between the first switch and the last. Needs every ACK.
std::optional<Nanos> Window(const Evidence& evidence);

}  // namespace beaver::controller
