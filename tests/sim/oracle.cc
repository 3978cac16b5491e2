#include "tests/sim/oracle.h"

#include <fmt/core.h>

#include <cstring>

namespace beaver::sim {

std::string ToState(const VectorClock& clock) {
  return {reinterpret_cast<const char*>(clock.data()), clock.size() * sizeof clock[0]};
}

std::string Examine(const v1::Snapshot& snapshot, const std::set<int>& configured,
                    bool allow_partial) {
  std::map<int, VectorClock> cuts;
  for (const v1::BackendResult& backend : snapshot.backends()) {
    if (backend.recorders().empty() || backend.recorders(0).data().empty()) continue;
    const std::string& state = backend.recorders(0).data();
    VectorClock& clock = cuts[std::stoi(backend.name().substr(1))];
    clock.resize(state.size() / sizeof clock[0]);
    std::memcpy(clock.data(), state.data(), state.size());
  }
  const std::set<std::string> left_out(snapshot.left_out().begin(), snapshot.left_out().end());
  for (const int index : configured) {
    if (cuts.contains(index) || (allow_partial && left_out.contains(BackendName(index)))) continue;
    return fmt::format("{} is incomplete: it has no state of {}", snapshot.id(),
                       BackendName(index));
  }
  for (const auto& [cause, own] : cuts) {
    for (const auto& [effect, seen] : cuts) {
      if (seen[cause] <= own[cause]) continue;
      return fmt::format("{} is inconsistent: {} depends on event {} of {}, whose state ends at {}",
                         snapshot.id(), BackendName(effect), seen[cause], BackendName(cause),
                         own[cause]);
    }
  }
  return "";
}

}  // namespace beaver::sim
