#pragma once

#include "backend-xdp/recorders/log/redis_connection.h"
#include "backend-xdp/recorders/log/settings.h"

namespace beaver::backend {

// A standby's Redis. It finds out which kind that is, and passes the work on: a plain server is fed
// as a replica, and a cluster's node, which refuses REPLICAOF, as by a client.
class RedisTarget : public shipping::LogTarget {
 public:
  // What both kinds work with.
  struct Context {
    const RedisLogSettings& settings;
    Path folder;
    std::stop_token stop;
  };

  RedisTarget(const RedisLogSettings& settings, Path folder, std::stop_token stop)
      : context_{settings, std::move(folder), std::move(stop)} {}

  StatusOr<std::string> Layout() override;
  StatusOr<uint64_t> CountItems() override;
  StatusOr<std::optional<shipping::Place>> Attach() override;
  Status Load(const shipping::Place& place, UniqueFd state) override {
    return feed_->Load(place, std::move(state));
  }
  Status Apply(std::string_view bytes) override { return feed_->Apply(bytes); }
  Status Settle() override { return feed_->Settle(); }
  Status Check() override { return feed_->Check(); }
  StatusOr<CopyFinisher> BeginCopy() override;
  Status Promote() override { return feed_->Promote(); }

  // One connection's worth of feeding. The calls are as in LogTarget.
  class Feed {
   public:
    virtual ~Feed() = default;
    virtual StatusOr<std::optional<shipping::Place>> Attach() = 0;
    virtual Status Load(const shipping::Place& place, UniqueFd state) = 0;
    virtual Status Apply(std::string_view bytes) = 0;
    virtual Status Settle() = 0;
    virtual Status Check() = 0;
    virtual Status Promote() = 0;
  };

 private:
  const Context context_;
  std::unique_ptr<RedisConnection> control_;
  std::unique_ptr<Feed> feed_;
};

std::unique_ptr<RedisTarget::Feed> MakeReplicaFeed(const RedisTarget::Context& context,
                                                   std::unique_ptr<RedisConnection> redis);
std::unique_ptr<RedisTarget::Feed> MakeClusterFeed(const RedisTarget::Context& context,
                                                   std::unique_ptr<RedisConnection> redis,
                                                   std::string layout);

}  // namespace beaver::backend
