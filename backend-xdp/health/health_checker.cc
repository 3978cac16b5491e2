#include "backend-xdp/health/health_checker.h"

#include <poll.h>
#include <spdlog/spdlog.h>
#include <sys/eventfd.h>

#include "common/clock.h"
#include "common/model/names.h"

namespace beaver::backend {

HealthChecker::Runner::Runner(HealthChecker& owner, HealthProbe given)
    : probe(std::move(given)),
      results(probe.check.rise(), probe.check.fall()),
      stop(eventfd(0, EFD_CLOEXEC)),
      thread([&owner, this] { owner.Repeat(*this); }) {}

HealthChecker::Runner::~Runner() {
  eventfd_write(stop.get(), 1);
  thread.join();
}

void HealthChecker::Set(const std::vector<HealthProbe>& probes) {
  runners_.remove_if(
      [&](const Runner& runner) { return std::ranges::count(probes, runner.probe) == 0; });
  for (const HealthProbe& probe : probes) {
    if (std::ranges::count(runners_, probe, &Runner::probe) == 0)
      runners_.emplace_back(*this, probe);
  }
}

v1::Heartbeat HealthChecker::Summary() const {
  const std::lock_guard lock(mutex_);
  v1::Heartbeat summary;
  for (const Runner& runner : runners_) {
    const std::optional<Status>& verdict = runner.results.verdict();
    if (!verdict) summary.set_undecided(true);
    if (!verdict || verdict->ok()) continue;
    summary.set_failure(fmt::format("the {} check of {} fails: {}",
                                    EnumName(runner.probe.check.kind()), runner.probe.to.ToString(),
                                    Message(*verdict)));
  }
  return summary;
}

void HealthChecker::Repeat(Runner& runner) {
  pollfd stop{runner.stop.get(), POLLIN, 0};
  for (auto due = SteadyClock::now();;) {
    const Status result = runner.probe.Run(stop.fd);
    if (poll(&stop, 1, 0) > 0) return;
    std::unique_lock lock(mutex_);
    const std::optional<Status> before = runner.results.verdict();
    runner.results.Add(result);
    const bool changed = runner.results.verdict() != before;
    lock.unlock();
    if (changed) on_change_();

    const auto now = SteadyClock::now();
    due = std::max(due + Nanos(runner.probe.check.interval_ns()), now);
    const timespec pause = ToTimespec(due - now);
    if (ppoll(&stop, 1, &pause, nullptr) > 0) return;
  }
}

}  // namespace beaver::backend
