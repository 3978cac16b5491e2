// Feeds a node of a Redis Cluster as a client would. The node stays a master of its slots, so its
// own replicas follow it, and the cluster is whole at promotion.

#include <absl/cleanup/cleanup.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>

#include <sstream>

#include "backend-xdp/recorders/log/rdb_reader.h"
#include "backend-xdp/recorders/log/redis_commands.h"
#include "backend-xdp/recorders/log/redis_target.h"

namespace beaver::backend {
namespace {

constexpr size_t kPipelinedBytes = 256 << 10;

// For one step of a scan. Returns the next cursor.
constexpr const char* kUnshiftScript = R"(
local found = redis.call('SCAN', ARGV[1], 'COUNT', 1000)
local shift = tonumber(ARGV[2])
for _, key in ipairs(found[2]) do
  local time = redis.call('PEXPIRETIME', key)
  if time >= shift + 1e12 and time < 2 * shift then
    redis.call('PEXPIREAT', key, string.format('%.0f', time - shift))
  end
end
return found[1])";

const recipes::Words& NodeQuestion() {
  static const recipes::Words kQuestion = {"INFO", "replication", "persistence", "stats",
                                           "keyspace"};
  return kQuestion;
}

// Enough of a node's state to notice a change that did not come from the log.
struct NodeMark {
  static NodeMark From(const std::string& answer) {
    recipes::Info info = recipes::ParseInfo(answer);
    return {info["master_replid"], CountRedisKeys(info),
            NumberIn(info, "rdb_changes_since_last_save"), NumberIn(info, "evicted_keys")};
  }

  // Only a save lowers the count of changes.
  Status CheckSameAs(const NodeMark& before) const {
    if (replication_id != before.replication_id)
      return Failure("its Redis has a new replication id, so it is loaded anew");
    return keys == before.keys && changes <= before.changes
               ? OkStatus()
               : Failure("something else has written to its Redis, so it is loaded anew");
  }

  std::string replication_id;  // It changes with a restart or a failover.
  uint64_t keys = 0;
  uint64_t changes = 0;
  uint64_t evicted = 0;
};

class ClusterFeed : public RedisTarget::Feed {
 public:
  ClusterFeed(const RedisTarget::Context& context, std::unique_ptr<RedisConnection> redis,
              std::string layout)
      : context_(context), redis_(std::move(redis)), layout_(std::move(layout)) {}

  StatusOr<std::optional<shipping::Place>> Attach() override {
    ASSIGN_OR_RETURN(recipes::Info cluster, redis_->ReadInfo({"CLUSTER", "INFO"}));
    if (cluster["cluster_state"] != "ok") return Failure("the standby's Redis Cluster is down");
    ASSIGN_OR_RETURN(recipes::Info memory, redis_->ReadInfo({"INFO", "memory"}));
    if (NumberIn(memory, "maxmemory") != 0 && memory["maxmemory_policy"] != "noeviction")
      return Failure(
          "its Redis may evict keys, and a standby's node must not; set maxmemory-policy "
          "noeviction until it is promoted");
    ASSIGN_OR_RETURN(const recipes::Words now, redis_->Run({NodeQuestion()}));
    mark_ = NodeMark::From(now.front());
    ASSIGN_OR_RETURN(note_, OpenFile(NotePath(), O_RDWR | O_CREAT));
    noted_ = true;
    std::istringstream note(ReadFile(NotePath()).value_or(""));
    int version = 0;
    NodeMark mark;
    std::string layout;
    note >> version >> place_.copy >> place_.offset >> mark.replication_id >> mark.keys >>
        mark.changes >> std::ws;
    if (!std::getline(note, layout) || version != 1 || layout != layout_ ||
        !mark_.CheckSameAs(mark).ok())
      return std::nullopt;
    return place_;
  }

  Status Load(const shipping::Place& place, UniqueFd state) override {
    struct stat info {};
    fstat(state.get(), &info);
    void* file = mmap(nullptr, info.st_size, PROT_READ, MAP_PRIVATE, state.get(), 0);
    if (file == MAP_FAILED) return ErrnoError("cannot map the copy");
    const absl::Cleanup unmap = [&] { munmap(file, info.st_size); };
    const std::string_view rdb(static_cast<const char*>(file), info.st_size);
    // The node keeps what it has unless the whole copy can be read.
    RETURN_IF_ERROR(ReadRdb(
        rdb, {[](const auto&...) { return OkStatus(); }, [](const auto&) { return OkStatus(); }}));

    RETURN_IF_ERROR(Queue({"FLUSHALL"}));
    RETURN_IF_ERROR(Queue({"FUNCTION", "FLUSH"}));
    const auto on_key = [this](const std::string& key, const std::string& payload,
                               std::optional<uint64_t> expiry) {
      return Queue({"RESTORE", key, std::to_string(expiry.value_or(0)), payload, "ABSTTL"});
    };
    RETURN_IF_ERROR(ReadRdb(rdb, {on_key, [this](const std::string& code) {
                                    return Queue({"FUNCTION", "LOAD", code});
                                  }}));
    place_ = place;
    unparsed_.clear();
    return Flush();
  }

  Status Apply(std::string_view bytes) override {
    place_.offset += bytes.size();
    std::string_view rest = unparsed_ += bytes;
    for (CommandWords command;;) {
      ASSIGN_OR_RETURN(const bool whole, TakeRedisCommand(rest, command));
      if (!whole) break;
      RETURN_IF_ERROR(Queue(command));
    }
    unparsed_.erase(0, unparsed_.size() - rest.size());
    return OkStatus();
  }

  Status Settle() override {
    if (!unparsed_.empty()) return Error(StatusCode::kDataLoss, "a cut lies within a command");
    RETURN_IF_ERROR(Flush());
    noted_ = true;
    return WriteNote(fmt::format("1 {} {} {} {} {} {}\n", place_.copy, place_.offset,
                                 mark_.replication_id, mark_.keys, mark_.changes, layout_));
  }

  Status Check() override { return Flush(); }

  Status Promote() override {
    RETURN_IF_ERROR(ForgetPlace());
    ASSIGN_OR_RETURN(const recipes::Words keyspace, redis_->Run({{"INFO", "keyspace"}}));
    if (keyspace.front().find("expires=0,") != std::string::npos) return OkStatus();
    recipes::Words cursor = {"0"};
    do {
      ASSIGN_OR_RETURN(cursor, redis_->Run({{"EVAL", kUnshiftScript, "0", cursor.front(),
                                             std::to_string(kExpiryShift)}}));
    } while (cursor.front() != "0");
    // Its RDB file has the times that were put off, and a crash would bring them back.
    ASSIGN_OR_RETURN(const recipes::Words now, redis_->Run({NodeQuestion()}));
    mark_ = NodeMark::From(now.front());
    redis_->Run({{"BGSAVE", "SCHEDULE"}}).IgnoreError();
    return OkStatus();
  }

 private:
  Path NotePath() const { return context_.folder / "redis-place"; }

  // It need not be synced: after a crash of the host, Redis has a new id.
  Status WriteNote(std::string_view line) {
    return std::cmp_equal(pwrite(note_.get(), line.data(), line.size(), 0), line.size())
               ? OkStatus()
               : ErrnoError("cannot write {}", NotePath().native());
  }

  // An agent that dies from here on leaves the node at no known place.
  Status ForgetPlace() { return std::exchange(noted_, false) ? WriteNote("0") : OkStatus(); }

  Status Queue(const CommandWords& command) {
    ASSIGN_OR_RETURN(const bool sent, AppendForReplay(command, unsent_));
    unanswered_ += sent ? 1 : 0;
    return unsent_.size() < kPipelinedBytes ? OkStatus() : Flush();
  }

  // The node is looked at just before the commands, and just after them.
  Status Flush() {
    const std::string question = recipes::EncodeCommand(NodeQuestion());
    const size_t answers_due = unsent_.empty() ? 1 : std::exchange(unanswered_, 0) + 2;
    if (!unsent_.empty()) RETURN_IF_ERROR(ForgetPlace());
    RETURN_IF_ERROR(redis_->Write(
        unsent_.empty() ? question : question + std::exchange(unsent_, {}) + question));
    const StatusOr<recipes::Words> answers =
        redis_->Collect(answers_due, [](size_t) { return "a command of the primary's"; });
    if (Message(answers.status()).find(": MOVED ") != std::string::npos)
      return Error(StatusCode::kDataLoss, "the log has keys of a slot that was being moved");
    RETURN_IF_ERROR(answers.status());
    const NodeMark before = std::exchange(mark_, NodeMark::From(answers->back()));
    const Status same = mark_.evicted > before.evicted
                            ? Failure("its Redis has evicted keys")
                            : NodeMark::From(answers->front()).CheckSameAs(before);
    if (!same.ok()) RETURN_IF_ERROR(ForgetPlace());
    return same;
  }

  const RedisTarget::Context& context_;
  const std::unique_ptr<RedisConnection> redis_;
  const std::string layout_;
  NodeMark mark_;
  UniqueFd note_;
  bool noted_ = false;
  shipping::Place place_;
  std::string unparsed_;
  std::string unsent_;
  size_t unanswered_ = 0;
};

}  // namespace

std::unique_ptr<RedisTarget::Feed> MakeClusterFeed(const RedisTarget::Context& context,
                                                   std::unique_ptr<RedisConnection> redis,
                                                   std::string layout) {
  return std::make_unique<ClusterFeed>(context, std::move(redis), std::move(layout));
}

}  // namespace beaver::backend
