#include "backend-xdp/recorders/log/redis_service.h"

#include "backend-xdp/recorders/log/redis_source.h"
#include "backend-xdp/recorders/log/redis_target.h"

namespace beaver::backend {
namespace {

constexpr Nanos kHoldSlack = 250ms;  // BPF gives up this long after the agent should have.
constexpr Nanos kBetweenConnects = 50ms;

}  // namespace

// The command recorders' queue is numbered as the control port, which is no TCP port of ours.
RedisService::RedisService(const RecorderContext& context, const LogRecorderSettings& settings,
                           CutSink sink)
    : loop_(context.loop),
      datapath_(context.datapath),
      queue_(settings.port + (settings.port == context.settings.member.control_port ? 1 : 0)),
      settings_(*settings.redis),
      folder_(settings.folder),
      sink_(std::move(sink)) {}

std::unique_ptr<shipping::LogSource> RedisService::MakeSource(const std::stop_token& stop) {
  return std::make_unique<RedisSource>(settings_, folder_, stop);
}

std::unique_ptr<shipping::LogTarget> RedisService::MakeTarget(const std::stop_token& stop) {
  return std::make_unique<RedisTarget>(settings_, folder_, stop);
}

void RedisService::SetShipping(bool shipping) {
  if (shipping == (hold_ != nullptr)) return;
  if (!shipping) {
    loop_.Forget(hold_->fd());
    hold_.reset();
    urgency_.reset();
    connector_.reset();
    return;
  }
  auto hold = StandingHold::Arm(datapath_, queue_, settings_.server.patience + kHoldSlack);
  if (!hold.ok()) return sink_(hold.status());
  hold_ = *std::move(hold);
  hold_->SetStride(stride_);
  loop_.Watch(hold_->fd(), [this] { Serve(); });
  connector_.emplace(kBetweenConnects, [this] { Reconnect(); });
  urgency_.emplace(Urgency::Rank::kAgent);
}

void RedisService::SetStride(uint64_t stride) {
  stride_ = stride;
  if (hold_) hold_->SetStride(stride);
}

void RedisService::Serve() {
  if (!hold_) return;
  shipping::NotedCut cut;
  const auto read = [&]() -> Status {
    cut.time = WallClockNow();
    ASSIGN_OR_RETURN(cut.position, ReadPosition());
    return OkStatus();
  };
  const auto note = [&](IdRun ids, const Status& status) {
    cut.ids = ids;
    sink_(status.ok() ? StatusOr<shipping::NotedCut>(cut) : status);
  };
  if (hold_->Serve(read, note)) again_.After(0ns);
}

// Redis runs the two commands with nothing between them.
StatusOr<shipping::LogPosition> RedisService::ReadPosition() {
  const absl::MutexLock lock(&mutex_);
  RETURN_IF_ERROR(reader_.status());
  std::vector<recipes::Words> commands = {{"INFO", "replication"}};
  if (reader_->cluster) commands.push_back({"CLUSTER", "NODES"});
  const StatusOr<recipes::Words> answers = reader_->redis.Run(commands);
  if (!answers.ok()) return (reader_ = answers.status()).status();
  recipes::Info info = recipes::ParseInfo(answers->front());
  counts_as_replica_ = info.contains("min_slaves_good_slaves");
  ASSIGN_OR_RETURN(const std::string layout,
                   reader_->cluster ? SlotLayout(answers->back()) : std::string(kPlainRedis));
  if (info["role"] != "master") return Failure("its Redis is a replica; a shard needs a master");
  if (NumberIn(info, "repl_backlog_active") == 0)
    return Failure("its Redis has had no replica yet, so it keeps no log");
  return shipping::LogPosition{RedisHistory(info["master_replid"], layout),
                               NumberIn(info, "master_repl_offset")};
}

StatusOr<RedisService::Reader> RedisService::Connect() const {
  ASSIGN_OR_RETURN(recipes::Redis redis,
                   recipes::Redis::Connect(settings_.server, settings_.server.patience));
  ASSIGN_OR_RETURN(const recipes::Info info, redis.ReadInfo({"INFO", "cluster"}));
  return Reader{std::move(redis), NumberIn(info, "cluster_enabled") != 0};
}

void RedisService::Reconnect() {
  if (const absl::MutexLock lock(&mutex_); reader_.ok()) return;
  StatusOr<Reader> reader = Connect();
  const absl::MutexLock lock(&mutex_);
  reader_ = std::move(reader);
}

void RedisService::Examine(Findings& findings) const {
  if (!counts_as_replica_) return;
  AddFinding(findings, v1::SEVERITY_ADVICE, "standby",
             "its Redis has min-replicas-to-write, which counts the agent as one replica",
             "raise that setting by one, if you have not");
}

}  // namespace beaver::backend
