#pragma once

#include <absl/synchronization/mutex.h>

#include "backend-xdp/recorders/log/redis_connection.h"
#include "backend-xdp/recorders/log/settings.h"
#include "common/threads.h"

namespace beaver::backend {

// Follows a primary's Redis as a replica, and keeps the latest of its stream in a ring. A thread of
// its own reads on while the partner is slow or away, so nothing piles up in Redis.
//
// It acknowledges only offset 0, so WAIT never counts it.
class RedisSource : public shipping::LogSource {
 public:
  RedisSource(const RedisLogSettings& settings, Path scratch, std::stop_token stop);

  StatusOr<Description> Describe() override;
  StatusOr<bool> Resume(const shipping::LogPosition& position) override;
  StatusOr<shipping::StateAt> TakeCopy(const shipping::Pulse& pulse) override;
  StatusOr<std::string> Read(shipping::LogPosition& position, size_t most) override;
  uint64_t items() override { return items_; }

 private:
  struct Server {
    recipes::Info info;
    std::string layout;
  };

  StatusOr<Server> Ask(std::unique_ptr<RedisConnection>& connection) const;
  void Watch();
  void Pump() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void Break(const Status& why) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  // From the ring's end.
  StatusOr<bool> Reconnect() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void Restart(const std::string& replication_id, uint64_t offset)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  bool Holds(const shipping::LogPosition& position) const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  const RedisLogSettings& settings_;
  const Path scratch_;
  const std::stop_token stop_;
  std::atomic<uint64_t> items_ = 0;

  // These belong to the sender's thread.
  std::unique_ptr<RedisConnection> control_;
  std::string described_layout_;
  // And these to the watcher.
  std::unique_ptr<RedisConnection> watched_;
  int looks_ = 0;

  absl::Mutex mutex_;
  std::unique_ptr<RedisConnection> stream_ ABSL_GUARDED_BY(mutex_);
  Status broken_ ABSL_GUARDED_BY(mutex_);
  std::string replication_id_ ABSL_GUARDED_BY(mutex_);  // Empty if the ring is of no use.
  std::string layout_ ABSL_GUARDED_BY(mutex_);
  shipping::LogPosition renamed_
      ABSL_GUARDED_BY(mutex_);  // Where an earlier history became this one.
  std::unique_ptr<char[]> ring_ ABSL_GUARDED_BY(mutex_);
  uint64_t start_ ABSL_GUARDED_BY(mutex_) = 0;
  uint64_t end_ ABSL_GUARDED_BY(mutex_) = 0;

  PeriodicThread watcher_;
};

}  // namespace beaver::backend
