#include "tests/sim/oracle.h"

#include <fmt/core.h>

#include <cstring>

namespace beaver::sim {
namespace {

using Cuts = std::map<int, std::map<std::string, VectorClock>>;  // By backend and recorder.

Cuts ReadCuts(const controller::Outcome& outcome, bool watch) {
  Cuts cuts;
  for (const v1::BackendResult& backend : outcome.snapshot.backends()) {
    auto& clocks = cuts[BackendIndex(backend.name())];
    for (const v1::RecorderResult& recorder : backend.recorders()) {
      std::string_view state;
      if (watch || recorder.name() == kKernel) state = recorder.data();
      const auto file = outcome.files.find({backend.name(), recorder.name()});
      if (state.empty() && file != outcome.files.end()) state = file->second->bytes;
      if (state.empty()) continue;
      VectorClock& clock = clocks[recorder.name()];
      clock.resize(state.size() / sizeof clock[0]);
      std::memcpy(clock.data(), state.data(), state.size());
    }
  }
  return cuts;
}

std::string FindOmission(const v1::Snapshot& snapshot, const Cuts& cuts,
                         const Expectation& expectation) {
  for (const auto& [index, recorders] : expectation.backends) {
    const std::string name = BackendName(index);
    if (expectation.allow_partial && std::ranges::count(snapshot.left_out(), name) != 0) continue;
    if (!cuts.contains(index)) return "it lacks " + name;
    for (const std::string& recorder : recorders) {
      if (expectation.recorders.contains(recorder) && !cuts.at(index).contains(recorder)) {
        return fmt::format("it has no state of {}'s {} recorder", name, recorder);
      }
    }
  }
  return "";
}

std::string FindEffectWithoutCause(const Cuts& cuts) {
  std::map<int, uint32_t> ends;  // Where the shortest of each backend's states ends.
  for (const auto& [index, clocks] : cuts) {
    for (const auto& [recorder, clock] : clocks) {
      uint32_t& end = ends.try_emplace(index, clock[index]).first->second;
      end = std::min(end, clock[index]);
    }
  }
  for (const auto& [effect, clocks] : cuts) {
    for (const auto& [recorder, seen] : clocks) {
      for (const auto& [cause, end] : ends) {
        if (seen[cause] <= end) continue;
        return fmt::format("{}'s {} recorder depends on event {} of {}, whose state ends at {}",
                           BackendName(effect), recorder, seen[cause], BackendName(cause), end);
      }
    }
  }
  return "";
}

}  // namespace

std::string ToState(const VectorClock& clock) {
  return {reinterpret_cast<const char*>(clock.data()), clock.size() * sizeof clock[0]};
}

std::string Examine(const controller::Outcome& outcome, const Expectation& expectation) {
  const v1::Snapshot& snapshot = outcome.snapshot;
  const Cuts cuts = ReadCuts(outcome, expectation.watch);
  if (const std::string flaw = FindOmission(snapshot, cuts, expectation); !flaw.empty()) {
    return fmt::format("{} is incomplete: {}", snapshot.id(), flaw);
  }
  const std::string flaw = FindEffectWithoutCause(cuts);
  return flaw.empty() ? "" : fmt::format("{} is inconsistent: {}", snapshot.id(), flaw);
}

}  // namespace beaver::sim
