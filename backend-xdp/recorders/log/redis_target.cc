#include "backend-xdp/recorders/log/redis_target.h"

namespace beaver::backend {

StatusOr<std::string> RedisTarget::Layout() {
  std::unique_ptr<RedisConnection> redis = std::move(control_);
  if (!redis || redis->HasBytes()) {
    ASSIGN_OR_RETURN(redis, RedisConnection::Open(context_.settings.server, context_.stop));
  }
  ASSIGN_OR_RETURN(std::string layout, ReadRedisLayout(*redis));
  control_ = std::move(redis);
  return layout;
}

// While it loads, the count is too low.
StatusOr<uint64_t> RedisTarget::CountItems() {
  ASSIGN_OR_RETURN(const recipes::Info info,
                   control_->ReadInfo({"INFO", "persistence", "keyspace"}));
  if (NumberIn(info, "loading") != 0) return Failure("its Redis is loading its data");
  return CountRedisKeys(info);
}

StatusOr<std::optional<shipping::Place>> RedisTarget::Attach() {
  feed_.reset();
  ASSIGN_OR_RETURN(auto redis, RedisConnection::Open(context_.settings.server, context_.stop));
  ASSIGN_OR_RETURN(std::string layout, ReadRedisLayout(*redis));
  feed_ = layout == kPlainRedis ? MakeReplicaFeed(context_, std::move(redis))
                                : MakeClusterFeed(context_, std::move(redis), std::move(layout));
  return feed_->Attach();
}

// A save that is under way for another replica would be shared, and is from an earlier moment.
StatusOr<shipping::LogTarget::CopyFinisher> RedisTarget::BeginCopy() {
  ASSIGN_OR_RETURN(std::shared_ptr<RedisConnection> redis,
                   RedisConnection::Open(context_.settings.server, context_.stop));
  ASSIGN_OR_RETURN(const recipes::Info info, redis->ReadInfo({"INFO", "persistence"}));
  if (NumberIn(info, "rdb_bgsave_in_progress") + NumberIn(info, "aof_rewrite_in_progress") != 0)
    return Failure("its Redis is saving already");
  RETURN_IF_ERROR(BeginFullSync(*redis, OkStatus).status());
  return [redis, folder = context_.folder](const std::stop_token& /*stop*/) {
    return DownloadRdb(*redis, folder, OkStatus);
  };
}

}  // namespace beaver::backend
