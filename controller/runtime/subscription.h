#pragma once

#include <absl/synchronization/mutex.h>

#include <deque>

#include "beaver/v1/admin.pb.h"
#include "controller/rounds/verdict_counts.h"

namespace beaver::controller {

// Carries a watch's verdicts from the loop to one client's thread. It counts every verdict, but
// keeps only a bounded number of states, so the loop never waits for the client.
class Subscription {
 public:
  static constexpr size_t kMostQueuedIds = 1 << 17;
  static constexpr size_t kMostQueuedRuns = 1024;

  struct Delivery {
    std::optional<v1::Missed> missed;  // Comes first.
    std::shared_ptr<const JudgedRun> verdicts;
    std::optional<Status> end;
  };

  explicit Subscription(bool with_state, bool with_examples = false)
      : with_state_(with_state), with_examples_(with_examples) {}

  void Push(const std::shared_ptr<const JudgedRun>& verdicts);
  void End(const Status& status);

  // Waits up to `limit`, and may return nothing at all.
  Delivery Next(Nanos limit);
  v1::WatchSummary Summary() const;
  // The latest round of each verdict since the last call.
  std::vector<v1::Snapshot> TakeExamples();

 private:
  void Count(const JudgedRun& verdicts) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void NoteExamples(const std::shared_ptr<const JudgedRun>& verdicts)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void DropOldest() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  bool HasDelivery() const ABSL_SHARED_LOCKS_REQUIRED(mutex_) { return !queue_.empty() || end_; }

  const bool with_state_;
  const bool with_examples_;
  const SteadyClock::time_point start_ = SteadyClock::now();
  mutable absl::Mutex mutex_;
  std::deque<std::shared_ptr<const JudgedRun>> queue_ ABSL_GUARDED_BY(mutex_);
  size_t queued_ids_ ABSL_GUARDED_BY(mutex_) = 0;
  std::optional<v1::Missed> missed_ ABSL_GUARDED_BY(mutex_);
  std::optional<Status> end_ ABSL_GUARDED_BY(mutex_);
  std::optional<SteadyClock::time_point> end_time_ ABSL_GUARDED_BY(mutex_);
  v1::WatchSummary summary_ ABSL_GUARDED_BY(mutex_);
  VerdictCounts counts_ ABSL_GUARDED_BY(mutex_);
  std::map<bool, std::pair<std::shared_ptr<const JudgedRun>, SnapshotId>> examples_
      ABSL_GUARDED_BY(mutex_);  // By "accepted".
};

}  // namespace beaver::controller
