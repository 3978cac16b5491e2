#pragma once

#include "backend-xdp/config/host_plan.h"
#include "backend-xdp/health/health_checker.h"
#include "common/event_loop.h"

namespace beaver::backend {

// Runs the health checks, and tells the controller how they stand: at each interval, and at once on
// a change. Use it on the loop only.
class Heartbeats {
 public:
  Heartbeats(EventLoop& loop, std::function<void(v1::MemberUpdate)> send);

  // Sends the first at once.
  void Start(const HostPlan& plan);
  void Stop();

  Status Health() const;

 private:
  void Beat();

  const std::function<void(v1::MemberUpdate)> send_;
  std::optional<Nanos> interval_;
  v1::FenceStage fence_ = v1::FENCE_STAGE_UNSPECIFIED;
  std::string last_failure_;
  EventLoop::Timer timer_;
  HealthChecker checker_;
};

}  // namespace beaver::backend
