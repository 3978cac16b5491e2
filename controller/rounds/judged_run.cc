#include "controller/rounds/judged_run.h"

#include <algorithm>

#include "common/check.h"
#include "common/model/names.h"
#include "common/model/traffic_steps.h"
#include "controller/rounds/in_flight.h"

namespace beaver::controller {

JudgedRun::JudgedRun(Evidence evidence, std::optional<Rejection> foregone)
    : evidence_(std::move(evidence)),
      foregone_(foregone.has_value()),
      rejection_(std::move(foregone)) {
  if (std::vector<Rejection> failures = JudgeRun(evidence_); !rejection_ && !failures.empty()) {
    rejection_ = std::move(failures.front());
  }
  for (SnapshotId id = ids().first; id <= ids().last; id = id.Next()) {
    const std::optional<Nanos> window = Window(evidence_, id);
    if (!window) break;
    windows_.push_back(*window);
  }
}

std::optional<Nanos> JudgedRun::WindowOf(SnapshotId id) const {
  BEAVER_CHECK(ids().Contains(id));
  if (windows_.empty()) return std::nullopt;
  return windows_[id.value() - ids().first.value()];
}

// A window means nothing if the clocks are in doubt.
bool JudgedRun::WindowDecides(SnapshotId id) const {
  const std::optional<Nanos> window = WindowOf(id);
  return window && WindowExceeded(evidence_, *window) && !foregone_ &&
         (!rejection_ || rejection_->reason != v1::REASON_CLOCK_SUSPECT);
}

std::optional<v1::Reason> JudgedRun::ReasonOf(SnapshotId id) const {
  if (WindowDecides(id)) return v1::REASON_WINDOW_EXCEEDED;
  return rejection_ ? std::optional(rejection_->reason) : std::nullopt;
}

std::optional<Rejection> JudgedRun::RejectionOf(SnapshotId id) const {
  return WindowDecides(id) ? ExplainWindow(evidence_, id) : rejection_;
}

uint64_t JudgedRun::CountDistinctStates() const {
  std::vector<bool> changed(ids().size());
  for (const BackendEvidence& backend : evidence_.backends) {
    for (const auto& [name, states] : backend.states) {
      for (const auto& state : states) {
        for (const uint64_t offset : state->steps.offsets()) {
          const SnapshotId id(state->ids.first.value() + offset);
          if (ids().Contains(id) && Accepts(id)) changed[id.value() - ids().first.value()] = true;
        }
      }
    }
  }
  return std::count(changed.begin(), changed.end(), true);
}

// The worst that any bound rests on.
v1::Timestamps JudgedRun::timestamps() const {
  if (windows_.empty()) return v1::TIMESTAMPS_UNSPECIFIED;
  TimestampSource worst = TimestampSource::kHardware;
  for (const SlbEvidence& slb : evidence_.slbs) {
    worst = std::min(worst, slb.clock ? slb.clock->source()
                                      : std::min(slb.departure.source, slb.ack->arrival.source));
  }
  return std::array{v1::TIMESTAMPS_CLOCK, v1::TIMESTAMPS_SOFTWARE,
                    v1::TIMESTAMPS_HARDWARE}[static_cast<size_t>(worst)];
}

ControllerTime JudgedRun::OriginOf(SnapshotId id) const {
  std::optional<ControllerTime> origin;
  for (const SlbEvidence& slb : evidence_.slbs) {
    if (const auto own = SwitchInterval(evidence_, slb, id)) {
      origin = std::min(origin.value_or(own->earliest), own->earliest);
    }
  }
  return origin.value_or(evidence_.start);
}

void JudgedRun::DescribeSlbs(SnapshotId id, v1::Snapshot& snapshot) const {
  const ControllerTime origin = OriginOf(id);
  const uint64_t position = id.value() - ids().first.value();
  for (const SlbEvidence& slb : evidence_.slbs) {
    v1::SlbResult& result = *snapshot.add_slbs();
    result.set_name(slb.member->name);
    const auto interval = SwitchInterval(evidence_, slb, id);
    if (!interval) continue;
    result.set_acked(true);
    result.set_earliest_ns((interval->earliest - origin).count());
    result.set_latest_ns((interval->latest - origin).count());
    result.set_own_earliest_ns(
        slb.ack->body.passing->Earliest(position).time_since_epoch().count());
    result.set_own_latest_ns(slb.ack->body.passing->Latest(position).time_since_epoch().count());
  }
}

void JudgedRun::DescribeBackends(SnapshotId id, Outcome& outcome) const {
  for (const BackendEvidence& backend : evidence_.backends) {
    v1::BackendResult& result = *outcome.snapshot.add_backends();
    result.set_name(backend.member->name);
    result.set_finished(backend.fin.has_value());
    if (backend.fin) result.set_fin_ns((backend.fin->arrival.time - outcome.cut).count());
    for (const auto& [name, states] : backend.states) {
      const auto state = std::ranges::lower_bound(
          states, id, {}, [](const auto& piece) { return piece->ids.last; });
      if (state == states.end()) continue;
      v1::RecorderResult& recorder = *result.add_recorders() = (*state)->result;
      recorder.set_kind(backend.member->recorders.at(name).kind);
      if (!(*state)->steps.offsets().empty()) {
        *recorder.mutable_traffic() =
            TrafficAt(std::move(*recorder.mutable_traffic()), (*state)->steps,
                      id.value() - (*state)->ids.first.value());
      }
      outcome.snapshot.set_size(outcome.snapshot.size() + (*state)->result.size());
      if ((*state)->file) outcome.files[{backend.member->name, name}] = (*state)->file;
    }
  }
}

Outcome JudgedRun::Describe(SnapshotId id) const {
  const Participants& participants = *evidence_.participants;
  Outcome outcome{.cut = OriginOf(id)};
  v1::Snapshot& snapshot = outcome.snapshot;
  snapshot.set_id(SnapshotLabel(participants.params.group_name, id.value()));
  snapshot.set_group(participants.params.group_name);
  snapshot.set_sid(id.value());
  snapshot.set_generation(participants.params.generation.value());
  snapshot.set_verdict(v1::VERDICT_ACCEPTED);
  if (const std::optional<Rejection> rejection = RejectionOf(id)) {
    snapshot.set_verdict(v1::VERDICT_REJECTED);
    snapshot.set_reason(rejection->reason);
    snapshot.set_host(rejection->host);
    snapshot.set_detail(rejection->detail);
  }
  snapshot.set_window_ns(WindowOf(id).value_or(0ns).count());
  snapshot.set_tau_min_ns(participants.params.tau_min.count());
  snapshot.set_switch_mode(participants.mode);
  snapshot.set_timestamps(timestamps());
  snapshot.set_collect_ns(evidence_.collecting.count());
  if (!evidence_.backends.empty()) {
    snapshot.mutable_left_out()->Add(participants.roster.absent.begin(),
                                     participants.roster.absent.end());
  }
  snapshot.mutable_warnings()->Add(participants.warnings.begin(), participants.warnings.end());
  DescribeSlbs(id, snapshot);
  DescribeBackends(id, outcome);
  AddInFlight(snapshot);
  return outcome;
}

v1::Snapshot WithoutState(v1::Snapshot snapshot) {
  snapshot.clear_size();
  snapshot.clear_in_flight();
  for (v1::BackendResult& backend : *snapshot.mutable_backends()) {
    for (v1::RecorderResult& recorder : *backend.mutable_recorders()) {
      recorder.clear_traffic();
      recorder.clear_counters();
      recorder.clear_size();
      recorder.clear_sha256();
    }
  }
  return snapshot;
}

}  // namespace beaver::controller
