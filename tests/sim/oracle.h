// Judges snapshots by vector clocks alone. It knows nothing of ids, stamps or windows.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "controller/rounds/judged_run.h"
#include "tests/sim/scenario.h"

// The state machines only pass it on, and the simulator does not link the store's own.
class beaver::controller::StateFile {
 public:
  std::string bytes;
};

namespace beaver::sim {

// For each backend, how many of its events come before this point.
using VectorClock = std::vector<uint32_t>;

inline std::string BackendName(int index) { return "b" + std::to_string(index); }
inline int BackendIndex(const std::string& name) { return std::stoi(name.substr(1)); }

// A recorded state is the backend's vector clock at the recorder's cut.
std::string ToState(const VectorClock& clock);

// What an operator is entitled to.
struct Expectation {
  RecorderNames recorders;  // Asked for.
  bool watch = false;       // Otherwise, all but the kernel recorder must give a file.
  bool allow_partial = false;
  // Those that are configured or get traffic, with the recorders that each should have.
  std::map<int, RecorderNames> backends;
};

// What is wrong with the snapshot. Empty if it is complete and consistent.
std::string Examine(const controller::Outcome& outcome, const Expectation& expectation);

}  // namespace beaver::sim
