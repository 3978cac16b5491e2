#include "backend-xdp/recorders/log/redis_connection.h"

#include <absl/strings/str_split.h>
#include <poll.h>
#include <sys/socket.h>

#include "backend-xdp/recipes/redis/topology.h"
#include "common/numbers.h"
#include "common/text.h"

namespace beaver::backend {
namespace {

// Flushing or loading a large data set keeps Redis from answering.
constexpr Nanos kRedisSilence = 2min;

Status AwaitRedisBytes(const recipes::Redis& redis, const shipping::Pulse& pulse) {
  constexpr int kPulseMilliseconds = 100;
  const auto give_up = SteadyClock::now() + kRedisSilence;
  for (pollfd readable{redis.fd(), POLLIN, 0}; SteadyClock::now() < give_up;
       poll(&readable, 1, kPulseMilliseconds)) {
    RETURN_IF_ERROR(pulse());
    if (redis.HasBytes()) return OkStatus();
  }
  return Failure("Redis sent nothing for {}", FormatDuration(kRedisSilence));
}

// Redis sends empty lines while it prepares. Byte by byte, so that nothing after the line is taken.
StatusOr<std::string> ReadSyncLine(recipes::Redis& redis, const shipping::Pulse& pulse) {
  constexpr size_t kLongestLine = 512;
  std::string line;
  for (char letter = 0; (letter != '\n' || line.empty()) && line.size() < kLongestLine;) {
    RETURN_IF_ERROR(AwaitRedisBytes(redis, pulse));
    RETURN_IF_ERROR(redis.ReadBytes({&letter, 1}).status());
    if (letter != '\r' && letter != '\n') line += letter;
  }
  if (line.starts_with('-'))
    return Failure("Redis refused to be replicated: {}", Printable(line.substr(1)));
  return line;
}

// With no "capa eof", Redis saves to its disk at once. A diskless sync would wait for more
// replicas.
StatusOr<recipes::Words> AskToSync(recipes::Redis& redis, const std::string& id,
                                   const std::string& offset, const shipping::Pulse& pulse) {
  RETURN_IF_ERROR(redis.Run({{"REPLCONF", "capa", "psync2"}}).status());
  RETURN_IF_ERROR(redis.Write(recipes::EncodeCommand({"PSYNC", id, offset})));
  ASSIGN_OR_RETURN(const std::string line, ReadSyncLine(redis, pulse));
  return recipes::Words(absl::StrSplit(line, ' '));
}

}  // namespace

RedisConnection::RedisConnection(recipes::Redis redis, const std::stop_token& stop)
    : recipes::Redis(std::move(redis)), on_stop_(stop, [this] { shutdown(fd(), SHUT_RDWR); }) {}

StatusOr<std::unique_ptr<RedisConnection>> RedisConnection::Open(const recipes::Options& server,
                                                                 const std::stop_token& stop) {
  ASSIGN_OR_RETURN(recipes::Redis redis, recipes::Redis::Connect(server, 1s));
  redis.SetPatience(kRedisSilence);
  return std::make_unique<RedisConnection>(std::move(redis), stop);
}

uint64_t NumberIn(const recipes::Info& info, const std::string& field) {
  const auto found = info.find(field);
  return found == info.end() ? 0 : ParseUnsigned(found->second).value_or(0);
}

uint64_t CountRedisKeys(const recipes::Info& info) {
  uint64_t keys = 0;
  for (const auto& [field, value] : info) {
    if (field.starts_with("db") && value.starts_with("keys="))
      keys += ParseUnsigned(value.substr(value.find('=') + 1)).value_or(0);
  }
  return keys;
}

StatusOr<std::string> ReadRedisLayout(recipes::Redis& redis) {
  ASSIGN_OR_RETURN(const recipes::Info info, redis.ReadInfo({"INFO", "cluster"}));
  if (NumberIn(info, "cluster_enabled") == 0) return std::string(kPlainRedis);
  ASSIGN_OR_RETURN(const recipes::Words nodes, redis.Run({{"CLUSTER", "NODES"}}));
  return SlotLayout(nodes.front());
}

StatusOr<std::string> SlotLayout(const std::string& nodes) {
  const size_t own = nodes.find("myself");
  const size_t start = nodes.rfind('\n', own) + 1;
  const auto parsed = recipes::ClusterNode::ParseAll(
      own == std::string::npos ? "" : nodes.substr(start, nodes.find('\n', own) - start) + "\n");
  if (parsed.empty() || !parsed.front().Has("master"))
    return Failure(
        "its Redis is a replica now; fail back, or give the partner to the node that is the "
        "master");
  const recipes::Words& slots = parsed.front().slots;
  if (slots.empty()) return Failure("its Redis Cluster node has no slots");
  if (slots.back().starts_with('['))
    return Failure("a slot of its Redis Cluster node is being moved");
  return fmt::format("Redis Cluster slots {}", fmt::join(slots, " "));
}

StatusOr<std::optional<std::string>> ContinueReplication(recipes::Redis& redis,
                                                         const std::string& replication_id,
                                                         uint64_t offset) {
  // A PSYNC that cannot go on would make Redis fork.
  ASSIGN_OR_RETURN(recipes::Info info, redis.ReadInfo({"INFO", "replication"}));
  const uint64_t next = offset + 1;
  const bool known =
      replication_id == info["master_replid"] ||
      (replication_id == info["master_replid2"] && next <= NumberIn(info, "second_repl_offset"));
  if (!known || NumberIn(info, "repl_backlog_active") == 0 ||
      next < NumberIn(info, "repl_backlog_first_byte_offset") ||
      offset > NumberIn(info, "master_repl_offset"))
    return std::nullopt;
  ASSIGN_OR_RETURN(const recipes::Words answer,
                   AskToSync(redis, replication_id, std::to_string(next), OkStatus));
  if (answer.size() != 2 || answer.front() != "+CONTINUE") return std::nullopt;
  return answer.back();
}

StatusOr<shipping::LogPosition> BeginFullSync(recipes::Redis& redis, const shipping::Pulse& pulse) {
  ASSIGN_OR_RETURN(const recipes::Words answer, AskToSync(redis, "?", "-1", pulse));
  const auto offset = ParseUnsigned(answer.back());
  if (answer.size() != 3 || answer.front() != "+FULLRESYNC" || !offset)
    return Failure("Redis answered PSYNC with {}", Quoted(answer.front()));
  return shipping::LogPosition{answer[1], *offset};
}

StatusOr<UniqueFd> DownloadRdb(recipes::Redis& redis, const Path& scratch,
                               const shipping::Pulse& pulse) {
  ASSIGN_OR_RETURN(UniqueFd file, shipping::OpenScratchFile(scratch));
  const StatusOr<std::string> line = ReadSyncLine(redis, pulse);
  if (absl::IsFailedPrecondition(line.status()))
    return Failure("Redis gave no copy, for which it must be able to save to its dir: {}",
                   Message(line.status()));
  RETURN_IF_ERROR(line.status());
  const auto size = ParseUnsigned(std::string_view(*line).substr(1));
  if (!line->starts_with('$') || !size)
    return Failure("Redis began its copy with {}", Quoted(*line));
  std::vector<char> buffer(256 << 10);
  for (uint64_t left = *size; left != 0;) {
    RETURN_IF_ERROR(AwaitRedisBytes(redis, pulse));
    ASSIGN_OR_RETURN(
        const size_t filled,
        redis.ReadBytes(std::span(buffer).first(std::min<uint64_t>(left, buffer.size()))));
    RETURN_IF_ERROR(WriteAll(file.get(), {buffer.data(), filled}, scratch));
    left -= filled;
  }
  return file;
}

}  // namespace beaver::backend
