#include "backend-xdp/agent/heartbeats.h"

#include <spdlog/spdlog.h>

namespace beaver::backend {
namespace {

// The group's checks and the services', as one.
v1::Heartbeat Worst(const v1::Heartbeat& all) {
  v1::Heartbeat worst = all;
  for (const auto& [name, checks] : std::map(all.services().begin(), all.services().end())) {
    worst.set_undecided(worst.undecided() || checks.undecided());
    if (worst.failure().empty()) worst.set_failure(checks.failure());
  }
  return worst;
}

}  // namespace

void Heartbeats::Start(const HostPlan& plan) {
  thread_.loop().Call([&] {
    interval_ = plan.heartbeat_interval;
    // What the checks found of the state from before says nothing of the restored one.
    if (std::exchange(fence_, plan.fence) != plan.fence &&
        plan.fence != v1::FENCE_STAGE_UNSPECIFIED)
      checker_.Set({});
    checker_.Set(plan.probes);
    Beat();
  });
}

void Heartbeats::Stop() {
  thread_.loop().Call([this] {
    interval_.reset();
    checker_.Set({});
  });
}

void Heartbeats::Examine(Findings& findings) const {
  const std::string failure = thread_.loop().Call([this] {
    return checker_.Summary().failure().empty() ? checker_.Summary(true).failure() : "";
  });
  if (failure.empty()) return;
  AddFinding(findings, v1::SEVERITY_PROBLEM, "health",
             failure + "; it serves on, as only the first VIP with that port counts",
             "have the service listen there too, or give that service a health list of its own");
}

Status Heartbeats::Health() const {
  const v1::Heartbeat checks = Worst(thread_.loop().Call([this] { return checker_.Summary(); }));
  if (!checks.failure().empty()) return Failure("{}", checks.failure());
  return checks.undecided() ? Failure("its checks have not passed yet") : OkStatus();
}

void Heartbeats::Beat() {
  if (!interval_) return;
  v1::MemberUpdate update;
  *update.mutable_heartbeat() = checker_.Summary();
  const std::string failure = Worst(update.heartbeat()).failure();
  if (failure != std::exchange(last_failure_, failure)) {
    spdlog::warn(failure.empty() ? "no health check fails any more" : failure);
  }
  send_(std::move(update));
  timer_.After(*interval_);
}

}  // namespace beaver::backend
