#pragma once

#include <map>
#include <set>
#include <string>
#include <vector>

#include "beaver/v1/membership.pb.h"
#include "common/address.h"
#include "common/model/recorder_abilities.h"
#include "proto/wire/ids.h"

namespace beaver::controller {

// One stream from a member. A reconnection is a new session of the same incarnation.
using SessionId = StrongId<struct SessionIdTag, uint64_t>;

// One of a backend's recorders.
struct DeclaredRecorder : RecorderAbilities {
  bool operator==(const DeclaredRecorder&) const = default;

  v1::RecorderKind kind = v1::RECORDER_KIND_UNSPECIFIED;  // Only to be shown.
};

// An SLB or backend, as it introduced itself.
struct Member {
  static StatusOr<Member> From(SessionId session, const v1::Hello& hello);

  bool operator==(const Member&) const = default;

  SessionId session;
  v1::Role role = v1::ROLE_UNSPECIFIED;
  std::string name;
  Incarnation incarnation;
  Endpoint control;
  std::vector<IpAddress> data_addresses;  // Of an SLB.
  std::map<std::string, DeclaredRecorder> recorders;
  bool sends_heartbeats = false;
  bool knows_service_pools = false;
  bool knows_fences = false;
  bool knows_probes = false;
  bool knows_limits = false;
};

// Who is in one group. Any change to it makes a new generation.
struct Roster {
  bool operator==(const Roster&) const = default;

  std::vector<Member> slbs;
  std::vector<Member> backends;
  // Configured backends that are out of the membership.
  std::set<std::string> absent;
  // Those of them that may only need a moment to find a controller that has just started.
  std::set<std::string> awaited;
  bool awaiting_slbs = false;
};

}  // namespace beaver::controller
