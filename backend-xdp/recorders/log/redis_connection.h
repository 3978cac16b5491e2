// What the log recorder asks of Redis at either site.
#pragma once

#include <memory>
#include <stop_token>

#include "backend-xdp/recipes/redis/client.h"
#include "shipping/service.h"

namespace beaver::backend {

// A connection whose calls fail soon after a stop.
class RedisConnection : public recipes::Redis {
 public:
  static StatusOr<std::unique_ptr<RedisConnection>> Open(const recipes::Options& server,
                                                         const std::stop_token& stop);

  RedisConnection(recipes::Redis redis, const std::stop_token& stop);

 private:
  const std::stop_callback<std::function<void()>> on_stop_;
};

// Zero if the field is missing.
uint64_t NumberIn(const recipes::Info& info, const std::string& field);
// The keys in all its databases, from INFO keyspace.
uint64_t CountRedisKeys(const recipes::Info& info);

// "plain Redis", or that of SlotLayout.
StatusOr<std::string> ReadRedisLayout(recipes::Redis& redis);
inline constexpr std::string_view kPlainRedis = "plain Redis";
// From CLUSTER NODES, as in "Redis Cluster slots 0-5460". An error for a replica, or while a slot
// moves.
StatusOr<std::string> SlotLayout(const std::string& nodes);

// A log's history is the replication id and, as a cluster's slots are part of its state, the
// layout.
inline std::string RedisHistory(const std::string& replication_id, const std::string& layout) {
  return replication_id + " " + layout;
}

// Asks as a replica to go on from `offset`. Returns the replication id from there on, or nothing if
// Redis will only send a full copy.
StatusOr<std::optional<std::string>> ContinueReplication(recipes::Redis& redis,
                                                         const std::string& replication_id,
                                                         uint64_t offset);
// Asks as a new replica, and returns once Redis has forked. The history is the bare replication id.
StatusOr<shipping::LogPosition> BeginFullSync(recipes::Redis& redis, const shipping::Pulse& pulse);
// After that: the RDB file. The replication stream follows it.
StatusOr<UniqueFd> DownloadRdb(recipes::Redis& redis, const Path& scratch,
                               const shipping::Pulse& pulse);

}  // namespace beaver::backend
