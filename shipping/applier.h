#pragma once

#include <future>
#include <thread>

#include "beaver/v1/standby.pb.h"
#include "shipping/log_reader.h"

namespace beaver::shipping {

// A standby's thread for its shard. It brings the service to the watermark, and never past it, from
// whatever state it finds it in. It also takes new bases, and trims the store.
class Applier {
 public:
  // `on_change` runs on its thread, when Describe has news.
  Applier(LogStore& store, const Retention& retention, Path scratch, TargetMaker make_target,
          std::function<void()> on_change);

  // These may be called from any thread. A lower watermark than before does nothing.
  void SetWatermark(SnapshotId id);
  // From now on the watermark does not count: the service goes to this cut, back if need be, and is
  // promoted there.
  void SetFinal(SnapshotId id);

  std::optional<StoredCut> applied() const;
  SnapshotId promoted() const;
  // Its problems, and its lag over the last second.
  void Describe(v1::ShardReport& report);

 private:
  struct Goal {
    bool operator==(const Goal&) const = default;

    SnapshotId id;
    bool final = false;
  };

  void Run(const std::stop_token& stop);
  Status Step(const Goal& goal, const std::stop_token& stop);
  Status Reach(const StoredCut& cut, bool final, const std::stop_token& stop);
  Status LoadBase(const Place& goal, const std::stop_token& stop);
  Status Replay(uint64_t end, const std::stop_token& stop);
  Status CheckLayout();
  void KeepHouse(const StoredCut& applied);
  Status StoreBase(const Place& place, const LogTarget::CopyFinisher& finish,
                   const std::stop_token& stop);
  void SetProblem(const std::string& problem);

  LogStore& store_;
  const Retention retention_;
  const Path scratch_;
  const TargetMaker make_target_;
  const std::function<void()> on_change_;

  // These belong to the thread.
  std::unique_ptr<LogTarget> target_;
  bool attached_ = false;
  std::optional<LogReader> log_;  // At the service's place, if that is known.
  Goal reached_;
  SteadyClock::time_point next_housekeeping_;
  SteadyClock::time_point next_base_;
  std::future<Status> base_result_;
  std::jthread base_taker_;

  mutable absl::Mutex mutex_;
  Goal goal_ ABSL_GUARDED_BY(mutex_);
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
  std::optional<StoredCut> applied_ ABSL_GUARDED_BY(mutex_);
  SnapshotId promoted_ ABSL_GUARDED_BY(mutex_);
  std::string problem_ ABSL_GUARDED_BY(mutex_);
  std::string base_problem_ ABSL_GUARDED_BY(mutex_);
  std::deque<std::pair<SteadyClock::time_point, Nanos>> lags_ ABSL_GUARDED_BY(mutex_);

  std::jthread thread_;
};

}  // namespace beaver::shipping
