#pragma once

#include <absl/synchronization/mutex.h>

#include <list>
#include <optional>
#include <thread>

#include "backend-xdp/health/health_probe.h"
#include "beaver/v1/membership.pb.h"

namespace beaver::backend {

// Turns one check's results into a verdict. At first, one pass is enough to rise.
class RiseFall {
 public:
  RiseFall(uint32_t rise, uint32_t fall) : rise_(rise), fall_(fall) {}

  void Add(const Status& result) {
    in_a_row_ = result.ok() == last_passed_ ? in_a_row_ + 1 : 1;
    last_passed_ = result.ok();
    if (result.ok() ? !verdict_ || in_a_row_ >= rise_ : in_a_row_ >= fall_) verdict_ = result;
  }

  // Empty until it is known.
  const std::optional<Status>& verdict() const { return verdict_; }

 private:
  uint32_t rise_;
  uint32_t fall_;
  uint64_t in_a_row_ = 0;
  bool last_passed_ = false;
  std::optional<Status> verdict_;
};

// Runs each probe on a thread of its own, so that one that hangs delays nothing else. Use it on
// one thread only.
class HealthChecker {
 public:
  // Those threads call `on_change` after a verdict has changed.
  explicit HealthChecker(std::function<void()> on_change) : on_change_(std::move(on_change)) {}

  // A probe that is already running keeps its verdict.
  void Set(const std::vector<HealthProbe>& probes);

  v1::Heartbeat Summary(bool advisory = false) const;

 private:
  // One probe, its thread and its results.
  struct Runner {
    Runner(HealthChecker& owner, HealthProbe given);

    const HealthProbe probe;
    mutable absl::Mutex mutex;
    RiseFall results ABSL_GUARDED_BY(mutex);
    std::jthread thread;
  };

  void Repeat(Runner& runner, const std::stop_token& stop);

  const std::function<void()> on_change_;
  std::list<Runner> runners_;
};

}  // namespace beaver::backend
