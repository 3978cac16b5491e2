// All that a round learns about a run of ids.
#pragma once

#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "beaver/v1/snapshot.pb.h"
#include "controller/rounds/clock_model.h"
#include "controller/rounds/outbox.h"

namespace beaver::controller {

class StateFile;

// One recorder's state, the same for each of `ids` but for the kernel recorder's steps.
struct Recorded {
  IdRun ids;
  v1::RecorderResult result;
  // May be null. Unless the store takes it, it goes with its last owner.
  std::shared_ptr<StateFile> file;
  v1::TrafficSteps steps;
};

// The first answer of its kind, and when it had arrived at the latest.
template <typename Body>
struct Answer {
  Body body;
  Moment arrival;
};

struct SlbEvidence {
  const Member* member;
  std::optional<Answer<Ack>> ack;
  Moment departure;                  // Of the first INIT for these ids or any later one.
  std::optional<ClockBounds> clock;  // For the scheduled switch.
  bool left = false;
};

struct BackendEvidence {
  using States = std::vector<std::shared_ptr<const Recorded>>;  // In order, with no gap.

  const Member* member;
  std::optional<Answer<Fin>> fin;
  std::map<std::string, States> states;  // An entry for each recorder that is wanted.
  bool left = false;
};

// Who takes part. Its backends list only the recorders that are wanted.
struct Participants {
  GenerationParams params;
  v1::SwitchMode mode = v1::SWITCH_MODE_SCHEDULED;
  Roster roster;
  // An earlier watch may have told backends to send no kernel states, and INIT could overtake the
  // cancellation. So each must confirm an order, even one that arms nothing.
  bool order_all = false;
  std::vector<std::string> warnings;
  // For a watch of a group that ships logs. It either gives way after each id, or else its ids
  // serve as the cuts, one in this many.
  bool gives_way = false;
  uint64_t log_stride = 0;
};

struct Evidence {
  bool Covers(const BackendEvidence::States& states) const {
    return !states.empty() && states.back()->ids.last >= ids.last;
  }

  std::shared_ptr<const Participants> participants;  // It owns the members.
  IdRun ids;
  ControllerTime start;
  ControllerTime end;
  Nanos collecting{};  // From the last ACK or FIN to the end.
  std::vector<SlbEvidence> slbs;
  std::vector<BackendEvidence> backends;
  bool membership_changed = false;
  // Whether the time for answers is up. Until then, only a member that has left is missing.
  bool expired = false;
};

}  // namespace beaver::controller
