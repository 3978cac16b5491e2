#pragma once

#include <absl/synchronization/mutex.h>
#include <spdlog/spdlog.h>

#include <functional>

#include "beaver/v1/standby.pb.h"
#include "common/status.h"

namespace beaver::shipping {

// How a shard's stream is doing, as the thread that runs it says. Thread-safe.
class StreamState {
 public:
  enum class Phase : uint8_t { kDown, kCopying, kUp };

  // `on_change` runs on the thread that makes the change.
  explicit StreamState(std::function<void()> on_change) : on_change_(std::move(on_change)) {}

  void Set(Phase phase, const std::string& problem = "") {
    absl::ReleasableMutexLock lock(&mutex_);
    if (phase == phase_ && problem == problem_) return;
    if (!problem.empty() && problem != problem_) spdlog::warn("shipping: {}", problem);
    if (problem.empty() && phase != Phase::kDown)
      spdlog::info("shipping: {}", phase == Phase::kUp ? "the log flows" : "a full copy begins");
    phase_ = phase;
    problem_ = problem;
    lock.Release();
    on_change_();
  }

  void Describe(v1::ShardReport& report) const {
    const absl::MutexLock lock(&mutex_);
    report.set_connected(phase_ != Phase::kDown);
    report.set_copying(phase_ == Phase::kCopying);
    report.set_problem(problem_);
  }

 private:
  const std::function<void()> on_change_;
  mutable absl::Mutex mutex_;
  Phase phase_ ABSL_GUARDED_BY(mutex_) = Phase::kDown;
  std::string problem_ ABSL_GUARDED_BY(mutex_);
};

// Takes the other site's state, from any thread.
using PeerListener = std::function<void(const v1::SiteState&)>;

}  // namespace beaver::shipping
