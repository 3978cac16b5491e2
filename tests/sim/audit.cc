#include "tests/sim/audit.h"

#include "common/model/names.h"

namespace beaver::sim {
namespace {

// The ids of the run at which some backend's state changes.
std::set<SnapshotId> StateChanges(const controller::Evidence& evidence) {
  std::set<SnapshotId> changes = {evidence.ids.first};
  for (const controller::BackendEvidence& backend : evidence.backends) {
    for (const auto& [recorder, states] : backend.states) {
      for (const auto& state : states) changes.insert({state->ids.first, state->ids.last.Next()});
    }
  }
  return changes;
}

}  // namespace

bool Audit::Passes(const controller::JudgedRun& verdicts,
                   const std::vector<controller::Rejection>& failures, SnapshotId id) const {
  if (rule_off_ == v1::REASON_UNSPECIFIED || verdicts.evidence().backends.empty()) {
    return verdicts.Accepts(id);
  }
  const auto window = verdicts.WindowOf(id);
  return (rule_off_ == v1::REASON_WINDOW_EXCEEDED || !window ||
          !WindowExceeded(verdicts.evidence(), *window)) &&
         std::ranges::all_of(failures, [&](const controller::Rejection& failure) {
           return failure.reason == rule_off_;
         });
}

void Audit::AddShipped(SnapshotId id, const std::map<int, VectorClock>& states, Nanos now) {
  ++report_.shipped;
  for (const auto& [holder, state] : states) {
    for (const auto& [other, its_own] : states) {
      if (state[other] <= its_own[other] || report_.violations++ != 0) continue;
      report_.first_violation = fmt::format(
          "at {}: the shipped cut {} is inconsistent: {} has an event of {}'s that that lacks",
          FormatDuration(now), id.value(), BackendName(holder), BackendName(other));
    }
  }
}

void Audit::Add(const controller::JudgedRun& verdicts, const Expectation& expectation, Nanos now) {
  const auto violation = [&](const std::string& what) {
    if (!what.empty() && report_.violations++ == 0) {
      report_.first_violation = fmt::format("at {}: {}", FormatDuration(now), what);
    }
  };
  if (std::exchange(last_judged_, verdicts.ids().last) >= verdicts.ids().first) {
    violation("an id was used twice");
  }

  const std::vector<controller::Rejection> failures = JudgeRun(verdicts.evidence());
  const std::set<SnapshotId> changes = StateChanges(verdicts.evidence());
  std::map<v1::Reason, uint64_t> reasons;
  bool examined = false;
  for (SnapshotId id = verdicts.ids().first; id <= verdicts.ids().last; id = id.Next()) {
    examined = examined && !changes.contains(id);
    if (!Passes(verdicts, failures, id)) {
      ++reasons[verdicts.ReasonOf(id).value()];
      continue;
    }
    ++report_.accepted;
    if (std::exchange(examined, true)) continue;
    ++report_.distinct;
    report_.with_hold += expectation.recorders.contains(kCommand) ? 1 : 0;
    violation(Examine(verdicts.Describe(id), expectation));
  }
  for (const auto& [reason, count] : reasons) report_.rejected[EnumName(reason)] += count;
}

}  // namespace beaver::sim
