#include "controller/fleet/pool.h"

#include "common/model/health_checks.h"
#include "common/model/service_backends.h"

namespace beaver::controller {

void Pool::SetConfig(const v1::Group& config, const std::vector<v1::Backend>& retiring,
                     const v1::Service* service) {
  heartbeat_ = HeartbeatOf(config.health());
  std::map<std::string, Record> old = std::exchange(records_, {});
  const auto keep = [&](const v1::Backend& backend) {
    records_.insert(old.extract(backend.name()));
    Record& record = records_[backend.name()];
    // In the group's own pool, a heartbeat comes ahead of the membership.
    if (record.is_new && service != nullptr) record.checks.set_undecided(true);
    record.backup = service != nullptr && IsBackupOf(*service, backend.name());
    reweighted_ =
        reweighted_ || record.weight != backend.weight() || record.drained != backend.drained();
    record.weight = backend.weight();
    record.drained = backend.drained();
    record.slow_start =
        Nanos(backend.has_slow_start_ns() ? backend.slow_start_ns() : config.slow_start_ns());
  };
  std::ranges::for_each(config.backends(), keep);
  std::ranges::for_each(retiring, keep);
  next_poll_ = {};
}

void Pool::SetRoster(const Roster& roster) {
  for (auto& [name, record] : records_) {
    const bool member = !roster.absent.contains(name);
    record.just_moved = record.just_moved || member != record.member;
    record.member = member;
    record.awaited = roster.awaited.contains(name);
    if (std::exchange(record.is_new, false) && record.awaited) {
      record.by_health = v1::POOL_STATE_UNSPECIFIED;
    }
  }
  for (const Member& backend : roster.backends) {
    const auto record = records_.find(backend.name);
    if (record != records_.end()) record->second.sends_heartbeats = backend.sends_heartbeats;
  }
  next_poll_ = {};
}

void Pool::OnHeartbeat(const std::string& name, const v1::Heartbeat& heartbeat,
                       ControllerTime now) {
  Record& record = records_.at(name);
  if (record.silent || record.beats_to_rise != 0 ||
      heartbeat.failure() != record.checks.failure() ||
      heartbeat.undecided() != record.checks.undecided()) {
    next_poll_ = {};
  }
  record.checks = heartbeat;
  Hear(record, now);
}

// Backends that go silent together do so within one interval, which is less than this.
bool Pool::Blind(ControllerTime now) const {
  return !last_heard_ || now - *last_heard_ >= SilenceLimit() / 2;
}

void Pool::Hear(Record& record, ControllerTime now) {
  if (Blind(now)) {
    spared_until_ = now + kGrace;
    next_poll_ = {};
  }
  last_heard_ = record.last_heard = now;
  if (record.beats_to_rise != 0 &&
      now - record.last_counted >= Nanos(heartbeat_.interval_ns()) / 2) {
    --record.beats_to_rise;
    record.last_counted = now;
  }
}

bool Pool::Poll(ControllerTime now) {
  if (now < next_poll_) return false;
  for (auto& [name, record] : records_) {
    // With no heartbeats, the stream is all there is to go by.
    const bool moved = std::exchange(record.just_moved, false);
    if (record.sends_heartbeats) {
      if (moved && record.member) Hear(record, now);
    } else if (moved || record.member) {
      last_heard_ = record.last_heard = now;
      record.beats_to_rise = 0;
    }
  }
  next_poll_ = now < spared_until_ ? spared_until_ : ControllerTime::max();
  for (auto& [name, record] : records_) Judge(record, now);
  return Plan(now);
}

void Pool::Judge(Record& record, ControllerTime now) {
  v1::PoolState& state = record.by_health;
  record.silent = !record.last_heard || now >= *record.last_heard + SilenceLimit();
  if (record.silent) {
    const bool in_grace = now < spared_until_ && record.last_heard < spared_until_ - kGrace;
    const bool spared = record.awaited || Blind(now) || in_grace;
    if (!spared) {
      state = v1::POOL_STATE_OUT;
      record.failing = false;
    }
    if (state == v1::POOL_STATE_OUT && record.last_heard) record.beats_to_rise = heartbeat_.rise();
    return;
  }
  if (record.sends_heartbeats || !record.member) {
    next_poll_ = std::min(next_poll_, *record.last_heard + SilenceLimit());
  }
  if (record.beats_to_rise != 0 || !record.checks.failure().empty()) {
    state = v1::POOL_STATE_OUT;
    record.failing = record.beats_to_rise == 0;
  } else if (record.member && !record.checks.undecided()) {
    state = v1::POOL_STATE_SERVING;
    record.failing = false;
  } else if (state == v1::POOL_STATE_SERVING) {  // Its agent may only be restarting.
    state = v1::POOL_STATE_DRAINING;
  }
}

template <typename Condition>
bool Pool::AnyWanted(Condition condition) const {
  return std::ranges::any_of(records_, [&](const auto& entry) {
    return entry.second.wanted() && condition(entry.second);
  });
}

// Returns whether any backend's state has changed.
bool Pool::Plan(ControllerTime now) {
  const auto any_first = [&](v1::PoolState state) {
    return AnyWanted([&](const Record& one) { return !one.backup && one.by_health == state; });
  };
  const bool first_is_up = any_first(v1::POOL_STATE_SERVING) || any_first(v1::POOL_STATE_DRAINING);
  const bool first_is_unknown = any_first(v1::POOL_STATE_UNSPECIFIED);
  const bool first_lives =
      AnyWanted([](const Record& one) { return !one.backup && one.member && !one.silent; });
  const auto any = [&](v1::PoolState state) {
    return AnyWanted(
        [&](const Record& one) { return !(one.backup && first_is_up) && one.by_health == state; });
  };
  const bool none_serves = !any(v1::POOL_STATE_SERVING) && !any(v1::POOL_STATE_UNSPECIFIED);
  const bool none_drains = !any(v1::POOL_STATE_DRAINING);

  bool changed = std::exchange(reweighted_, false);
  for (auto& [name, record] : records_) {
    v1::PoolState state = record.by_health;
    const bool withheld = record.backup && first_is_up;
    const bool wanted = record.wanted() && !withheld;
    const bool last_resort =
        state == v1::POOL_STATE_DRAINING ||
        (none_drains && record.member && !record.silent && !(record.backup && first_lives));
    if (wanted && none_serves && last_resort) state = v1::POOL_STATE_SERVING;
    if (!wanted && state == v1::POOL_STATE_SERVING) state = v1::POOL_STATE_DRAINING;
    // Only the SLBs know whether it was serving.
    if (record.backup && first_is_unknown && state == v1::POOL_STATE_SERVING)
      state = v1::POOL_STATE_UNSPECIFIED;
    changed = std::exchange(record.withheld, withheld) != withheld || changed;
    changed = std::exchange(record.planned, state) != state || changed;
    const Extras extras{
        .keeps_connections = state == v1::POOL_STATE_OUT && record.failing,
        .last_resort = state == v1::POOL_STATE_SERVING && record.by_health == v1::POOL_STATE_OUT,
        .held_back_percent = WarmUp(record, now)};
    changed = std::exchange(record.extras, extras) != extras || changed;
  }
  NoteWeights();
  return changed;
}

// Returns the percentage to hold back. A restart of the agent or of the controller leaves the
// service warm, so it starts no ramp.
uint32_t Pool::WarmUp(Record& record, ControllerTime now) {
  constexpr int kSteps = 10;
  if (!record.wanted() || record.withheld || record.by_health == v1::POOL_STATE_OUT) {
    record.cold = true;
    record.warming_since.reset();
  } else if (record.planned == v1::POOL_STATE_SERVING && std::exchange(record.cold, false)) {
    record.warming_since = now;
  }
  const Nanos step = record.slow_start / kSteps;
  if (!record.warming_since || now >= *record.warming_since + step * kSteps) {
    record.warming_since.reset();
    return 0;
  }
  const int64_t done = (now - *record.warming_since) / step;
  next_poll_ = std::min(next_poll_, *record.warming_since + step * (done + 1));
  return 100 - (2 * done + 1) * 100 / (2 * kSteps);  // The middle of the step.
}

void Pool::NoteWeights() {
  Weights serving;
  for (const auto& [name, record] : records_) {
    if (record.planned == v1::POOL_STATE_UNSPECIFIED) return;
    if (record.planned == v1::POOL_STATE_SERVING) serving[name] = record.weight;
  }
  if (serving == serving_) return;
  std::erase(earlier_, serving_);
  if (!serving_.empty()) earlier_.push_back(std::move(serving_));
  if (earlier_.size() > kEarlierPools) earlier_.pop_front();
  serving_ = std::move(serving);
}

template <typename Message>
void Pool::FillIn(Message& plan, bool with_history) const {
  for (v1::BackendPlan& entry : *plan.mutable_backends()) {
    const Record& record = records_.at(entry.backend().name());
    const bool unknown = record.planned == v1::POOL_STATE_UNSPECIFIED;
    entry.set_pool(record.planned);
    entry.set_keeps_connections(record.extras.keeps_connections);
    entry.set_last_resort(record.extras.last_resort);
    entry.set_held_back_percent(record.extras.held_back_percent);
    if (unknown && !record.member) entry.set_presence(v1::PRESENCE_UNKNOWN);
    if (unknown ? record.drained || record.withheld : record.planned != v1::POOL_STATE_SERVING) {
      entry.mutable_backend()->set_weight(0);
    }
  }
  if (!with_history) return;
  for (const Weights& then : earlier_) {
    auto& differences = *plan.add_earlier_pools()->mutable_weights();
    for (const auto& [name, weight] : serving_) {
      if (!then.contains(name)) differences[name] = 0;
    }
    for (const auto& [name, weight] : then) {
      const auto now = serving_.find(name);
      if (now == serving_.end() || now->second != weight) differences[name] = weight;
    }
  }
}

template void Pool::FillIn(v1::GroupPlan&, bool) const;
template void Pool::FillIn(v1::ServicePool&, bool) const;

std::string Pool::HealthOf(const std::string& name) const {
  const Record& record = records_.at(name);
  if (!record.member) return "";
  if (record.silent) return "its heartbeats have stopped";
  if (!record.checks.failure().empty()) return record.checks.failure();
  return record.checks.undecided() || record.beats_to_rise != 0 ? "waiting for its checks to pass"
                                                                : "";
}

void Pool::Describe(v1::MemberStatus& backend) const {
  const Record& record = records_.at(backend.name());
  backend.set_pool(record.planned);
  backend.set_drained(record.drained);
  backend.set_health(HealthOf(backend.name()));
}

}  // namespace beaver::controller
