#include "backend-xdp/health/health_checker.h"

#include <absl/synchronization/notification.h>

#include "common/clock.h"
#include "common/model/names.h"

namespace beaver::backend {

HealthChecker::Runner::Runner(HealthChecker& owner, HealthProbe given)
    : probe(std::move(given)),
      results(probe.check.rise(), probe.check.fall()),
      thread([&owner, this](const std::stop_token& stop) { owner.Repeat(*this, stop); }) {}

void HealthChecker::Set(const std::vector<HealthProbe>& probes) {
  runners_.remove_if(
      [&](const Runner& runner) { return std::ranges::count(probes, runner.probe) == 0; });
  for (const HealthProbe& probe : probes) {
    if (std::ranges::count(runners_, probe, &Runner::probe) == 0)
      runners_.emplace_back(*this, probe);
  }
}

v1::Heartbeat HealthChecker::Summary(bool advisory) const {
  v1::Heartbeat all;
  for (const Runner& runner : runners_) {
    if (runner.probe.advisory != advisory) continue;
    const absl::MutexLock lock(&runner.mutex);
    const std::optional<Status>& verdict = runner.results.verdict();
    const std::string& service = runner.probe.service;
    v1::Heartbeat& summary = service.empty() ? all : (*all.mutable_services())[service];
    if (!verdict) summary.set_undecided(true);
    if (!verdict || verdict->ok()) continue;
    summary.set_failure(fmt::format("the {} check of {} fails: {}",
                                    EnumName(runner.probe.check.kind()), runner.probe.to.ToString(),
                                    Message(*verdict)));
  }
  return all;
}

void HealthChecker::Repeat(Runner& runner, const std::stop_token& stop) {
  absl::Notification stopping;
  const std::stop_callback on_stop(stop, [&] { stopping.Notify(); });
  for (auto due = SteadyClock::now();;) {
    const Status result = runner.probe.Run(stop);
    if (stop.stop_requested()) return;
    absl::ReleasableMutexLock lock(&runner.mutex);
    const std::optional<Status> before = runner.results.verdict();
    runner.results.Add(result);
    const bool changed = runner.results.verdict() != before;
    lock.Release();
    if (changed) on_change_();

    const auto now = SteadyClock::now();
    due = std::max(due + Nanos(runner.probe.check.interval_ns()), now);
    if (stopping.WaitForNotificationWithTimeout(absl::FromChrono(due - now))) return;
  }
}

}  // namespace beaver::backend
