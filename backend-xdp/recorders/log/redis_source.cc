#include "backend-xdp/recorders/log/redis_source.h"

namespace beaver::backend {
namespace {

constexpr Nanos kBetweenLooks = 100ms;
constexpr int kLooksBetweenAcks = 10;
constexpr size_t kReadBytes = 1 << 20;

}  // namespace

RedisSource::RedisSource(const RedisLogSettings& settings, Path scratch, std::stop_token stop)
    : settings_(settings),
      scratch_(std::move(scratch)),
      stop_(std::move(stop)),
      ring_(std::make_unique_for_overwrite<char[]>(settings.spool)),
      watcher_(kBetweenLooks, [this] { Watch(); }) {}

StatusOr<RedisSource::Server> RedisSource::Ask(std::unique_ptr<RedisConnection>& connection) const {
  std::unique_ptr<RedisConnection> redis = std::move(connection);
  if (!redis || redis->HasBytes()) {
    ASSIGN_OR_RETURN(redis, RedisConnection::Open(settings_.server, stop_));
  }
  Server server;
  ASSIGN_OR_RETURN(server.info,
                   redis->ReadInfo({"INFO", "server", "persistence", "replication", "keyspace"}));
  const StatusOr<std::string> layout = ReadRedisLayout(*redis);
  if (!layout.status().ok()) return layout.status();
  connection = std::move(redis);
  if (server.info["role"] != "master")
    return Failure("its Redis is a replica; a shard needs a master");
  if (NumberIn(server.info, "loading") != 0) return Failure("its Redis is loading its data");
  server.layout = *layout;
  return server;
}

// With an AOF, Redis does not say how much it has loaded.
StatusOr<shipping::LogSource::Description> RedisSource::Describe() {
  ASSIGN_OR_RETURN(Server server, Ask(control_));
  if (server.info.contains("shutdown_in_milliseconds"))
    return Failure("its Redis is shutting down");
  Description description{described_layout_ = server.layout};
  description.offer.set_origin(server.info["run_id"]);
  description.offer.set_born_empty(NumberIn(server.info, "aof_enabled") == 0 &&
                                   NumberIn(server.info, "rdb_last_load_keys_loaded") == 0);
  description.offer.set_items(CountRedisKeys(server.info));
  return description;
}

void RedisSource::Watch() {
  {
    const absl::MutexLock lock(&mutex_);
    if (replication_id_.empty()) return;
    Pump();
    if (stream_ && ++looks_ % kLooksBetweenAcks == 0)
      stream_->Write(recipes::EncodeCommand({"REPLCONF", "ACK", "0"})).IgnoreError();
  }
  StatusOr<Server> server = Ask(watched_);
  const absl::MutexLock lock(&mutex_);
  if (!server.ok() || replication_id_.empty()) return;
  Pump();
  if (server->layout != layout_) {
    Break(Failure("its slots have changed"));
    replication_id_.clear();
  } else if (server->info.contains("shutdown_in_milliseconds")) {
    // Redis would wait for an acknowledgment that never comes.
    if (end_ >= NumberIn(server->info, "master_repl_offset"))
      Break(Failure("its Redis is shutting down"));
  } else if (!stream_) {
    Reconnect().IgnoreError();
  } else if (server->info["master_replid"] == replication_id_) {
    items_ = CountRedisKeys(server->info);
  }
}

void RedisSource::Break(const Status& why) {
  stream_.reset();
  broken_ = why;
}

void RedisSource::Pump() {
  for (const uint64_t enough = end_ + settings_.spool / 2;
       stream_ && end_ < enough && stream_->HasBytes();) {
    const size_t at = end_ % settings_.spool;
    const StatusOr<size_t> size =
        stream_->ReadBytes({&ring_[at], std::min<size_t>(kReadBytes, settings_.spool - at)});
    if (!size.ok()) return Break(size.status());
    end_ += *size;
    start_ = std::max(start_, end_ - std::min(end_, settings_.spool));
  }
}

void RedisSource::Restart(const std::string& replication_id, uint64_t offset) {
  stream_.reset();
  replication_id_ = replication_id;
  layout_ = described_layout_;
  renamed_ = {};
  start_ = end_ = offset;
}

// After a clean restart, Redis goes on under a new id.
StatusOr<bool> RedisSource::Reconnect() {
  ASSIGN_OR_RETURN(auto redis, RedisConnection::Open(settings_.server, stop_));
  ASSIGN_OR_RETURN(const std::optional<std::string> id,
                   ContinueReplication(*redis, replication_id_, end_));
  if (id && *id != replication_id_) renamed_ = {RedisHistory(replication_id_, layout_), end_};
  replication_id_ = id.value_or("");
  if (id) stream_ = std::move(redis);
  return id.has_value();
}

bool RedisSource::Holds(const shipping::LogPosition& position) const {
  const bool same = position.history == RedisHistory(replication_id_, layout_) ||
                    (position.history == renamed_.history && position.offset <= renamed_.offset);
  return !replication_id_.empty() && same && start_ <= position.offset && position.offset <= end_;
}

// What the ring lacks may still be in Redis's own backlog, as after a restart of the agent.
StatusOr<bool> RedisSource::Resume(const shipping::LogPosition& position) {
  const absl::MutexLock lock(&mutex_);
  Pump();
  const std::string id = position.history.substr(0, position.history.find(' '));
  if (position.history != RedisHistory(id, described_layout_)) return false;
  if (!Holds(position)) Restart(id, position.offset);
  return stream_ ? true : Reconnect();
}

StatusOr<shipping::StateAt> RedisSource::TakeCopy(const shipping::Pulse& pulse) {
  {
    const absl::MutexLock lock(&mutex_);
    Restart("", 0);
  }
  ASSIGN_OR_RETURN(auto redis, RedisConnection::Open(settings_.server, stop_));
  ASSIGN_OR_RETURN(const recipes::Info keyspace, redis->ReadInfo({"INFO", "keyspace"}));
  ASSIGN_OR_RETURN(const shipping::LogPosition start, BeginFullSync(*redis, pulse));
  ASSIGN_OR_RETURN(UniqueFd file, DownloadRdb(*redis, scratch_, pulse));
  const absl::MutexLock lock(&mutex_);
  Restart(start.history, start.offset);
  stream_ = std::move(redis);
  items_ = CountRedisKeys(keyspace);
  return shipping::StateAt{{RedisHistory(start.history, layout_), start.offset}, std::move(file)};
}

StatusOr<std::string> RedisSource::Read(shipping::LogPosition& position, size_t most) {
  const absl::MutexLock lock(&mutex_);
  if (end_ - position.offset < most) Pump();
  if (position.offset < start_)
    return Failure("the log has outrun the spool of {}", FormatSize(settings_.spool));
  if (!Holds(position) || (!stream_ && position.offset == end_))
    return broken_.ok() ? Failure("its Redis has a new history") : broken_;
  const size_t size = std::min<uint64_t>(end_ - position.offset, most);
  const std::string_view ring(ring_.get(), settings_.spool);
  std::string bytes(ring.substr(position.offset % ring.size(), size));
  bytes += ring.substr(0, size - bytes.size());
  position = {RedisHistory(replication_id_, layout_), position.offset + size};
  return bytes;
}

}  // namespace beaver::backend
