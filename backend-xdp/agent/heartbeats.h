#pragma once

#include "backend-xdp/config/host_plan.h"
#include "backend-xdp/health/health_checker.h"
#include "common/model/findings.h"
#include "common/threads.h"

namespace beaver::backend {

// Runs the health checks, and tells the controller how they stand: at each interval, and at once on
// a change. It has a thread of its own, so that no work on the host delays that. Thread-safe.
class Heartbeats {
 public:
  // That thread calls `send`.
  explicit Heartbeats(std::function<void(v1::MemberUpdate)> send) : send_(std::move(send)) {}
  ~Heartbeats() { thread_.Stop(); }

  // It has sent the first when it returns.
  void Start(const HostPlan& plan);
  void Stop();

  Status Health() const;
  void Examine(Findings& findings) const;

 private:
  void Beat();

  const std::function<void(v1::MemberUpdate)> send_;
  mutable LoopThread thread_;  // The rest belongs to it.
  std::optional<Nanos> interval_;
  v1::FenceStage fence_ = v1::FENCE_STAGE_UNSPECIFIED;
  std::string last_failure_;
  EventLoop::Timer timer_{thread_.loop(), [this] { Beat(); }};
  HealthChecker checker_{[this] { thread_.loop().Post([this] { Beat(); }); }};
};

}  // namespace beaver::backend
