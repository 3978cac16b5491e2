// Judges snapshots by vector clocks alone. It knows nothing of ids, stamps or windows.
#pragma once

#include <map>
#include <set>
#include <string>
#include <vector>

#include "beaver/v1/snapshot.pb.h"

namespace beaver::sim {

// For each backend, how many of its events come before this point.
using VectorClock = std::vector<uint32_t>;

inline std::string BackendName(int index) { return "b" + std::to_string(index); }

// A backend's recorded state is its vector clock at the cut.
std::string ToState(const VectorClock& clock);

// What is wrong with the snapshot. Empty if it is complete and consistent.
std::string Examine(const v1::Snapshot& snapshot, const std::set<int>& configured,
                    bool allow_partial);

}  // namespace beaver::sim
