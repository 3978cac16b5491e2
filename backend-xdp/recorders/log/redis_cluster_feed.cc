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
  if time >= shift and time < 2 * shift then
    redis.call('PEXPIREAT', key, string.format('%.0f', time - shift))
  end
end
return found[1])";

class ClusterFeed : public RedisTarget::Feed {
 public:
  ClusterFeed(const RedisTarget::Context& context, std::unique_ptr<RedisConnection> redis,
              std::string layout)
      : context_(context), redis_(std::move(redis)), layout_(std::move(layout)) {}

  StatusOr<std::optional<shipping::Place>> Attach() override {
    ASSIGN_OR_RETURN(recipes::Info cluster, redis_->ReadInfo({"CLUSTER", "INFO"}));
    if (cluster["cluster_state"] != "ok") return Failure("the standby's Redis Cluster is down");
    ASSIGN_OR_RETURN(history_, ReadHistory());
    ASSIGN_OR_RETURN(note_, OpenFile(NotePath(), O_RDWR | O_CREAT));
    std::istringstream note(ReadFile(NotePath()).value_or(""));
    int version = 0;
    std::string history;
    noted_ = true;
    if (!(note >> version >> place_.copy >> place_.offset >> std::ws) || version != 1 ||
        !std::getline(note, history) || history != history_)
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
    RETURN_IF_ERROR(Check());
    noted_ = true;
    return WriteNote(fmt::format("1 {} {} {}\n", place_.copy, place_.offset, history_));
  }

  Status Check() override {
    ASSIGN_OR_RETURN(const std::string history, ReadHistory());
    return history == history_
               ? OkStatus()
               : Failure("its Redis has a new replication id, so it is loaded anew");
  }

  Status Promote() override {
    RETURN_IF_ERROR(ForgetPlace());
    ASSIGN_OR_RETURN(const recipes::Words keyspace, redis_->Run({{"INFO", "keyspace"}}));
    if (keyspace.front().find("expires=0,") != std::string::npos) return OkStatus();
    recipes::Words cursor = {"0"};
    do {
      ASSIGN_OR_RETURN(cursor, redis_->Run({{"EVAL", kUnshiftScript, "0", cursor.front(),
                                             std::to_string(kExpiryShift)}}));
    } while (cursor.front() != "0");
    return OkStatus();
  }

 private:
  Path NotePath() const { return context_.folder / "redis-place"; }

  // The id changes with a restart or a failover, after which the node may lack what it was given.
  StatusOr<std::string> ReadHistory() {
    ASSIGN_OR_RETURN(recipes::Info info, redis_->ReadInfo({"INFO", "replication"}));
    return RedisHistory(info["master_replid"], layout_);
  }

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

  Status Flush() {
    if (unsent_.empty()) return OkStatus();
    RETURN_IF_ERROR(ForgetPlace());
    RETURN_IF_ERROR(redis_->Write(unsent_));
    unsent_.clear();
    const Status run = redis_
                           ->Collect(std::exchange(unanswered_, 0),
                                     [](size_t) { return "a command of the primary's"; })
                           .status();
    const bool other_slot = Message(run).find(": MOVED ") != std::string::npos;
    return other_slot
               ? Error(StatusCode::kDataLoss, "the log has keys of a slot that was being moved")
               : run;
  }

  const RedisTarget::Context& context_;
  const std::unique_ptr<RedisConnection> redis_;
  const std::string layout_;
  std::string history_;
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
