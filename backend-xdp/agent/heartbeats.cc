#include "backend-xdp/agent/heartbeats.h"

#include <spdlog/spdlog.h>

namespace beaver::backend {

Heartbeats::Heartbeats(EventLoop& loop, std::function<void(v1::MemberUpdate)> send)
    : send_(std::move(send)),
      timer_(loop, [this] { Beat(); }),
      checker_([this, &loop] { loop.Post([this] { Beat(); }); }) {}

void Heartbeats::Start(const HostPlan& plan) {
  interval_ = plan.heartbeat_interval;
  checker_.Set(plan.probes);
  Beat();
}

void Heartbeats::Stop() {
  interval_.reset();
  checker_.Set({});
}

Status Heartbeats::Health() const {
  const v1::Heartbeat checks = checker_.Summary();
  if (!checks.failure().empty()) return Failure("{}", checks.failure());
  return checks.undecided() ? Failure("its checks have not passed yet") : OkStatus();
}

void Heartbeats::Beat() {
  if (!interval_) return;
  v1::MemberUpdate update;
  *update.mutable_heartbeat() = checker_.Summary();
  const std::string& failure = update.heartbeat().failure();
  if (failure != std::exchange(last_failure_, failure)) {
    spdlog::warn(failure.empty() ? "no health check fails any more" : failure);
  }
  send_(std::move(update));
  timer_.After(*interval_);
}

}  // namespace beaver::backend
