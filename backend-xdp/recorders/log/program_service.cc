#include "backend-xdp/recorders/log/program_service.h"

#include "backend-xdp/recorders/program_socket.h"

namespace beaver::backend {
namespace {

constexpr size_t kMostLoggingPrograms = 16;
// A handler that is in its guard leaves it within microseconds, or the next one notes the cut.
constexpr Nanos kWhileInGuard = 100us;
constexpr int kTriesBeforeNudge = 5;
constexpr const char* kSpoiledCut =
    "a handler stayed in its guard too long, or a nested guard met the cut";

}  // namespace

ProgramService::ProgramService(const RecorderContext& context, std::string app, CutSink sink)
    : loop_(context.loop),
      datapath_(context.datapath),
      path_(AppSocket(context.settings).native() + wire::kLogSocketSuffix),
      app_(std::move(app)),
      sink_(std::move(sink)) {}

StatusOr<std::unique_ptr<LoggedService>> ProgramService::Open(const RecorderContext& context,
                                                              const std::string& app,
                                                              CutSink sink) {
  std::unique_ptr<ProgramService> service(new ProgramService(context, app, std::move(sink)));
  RETURN_IF_ERROR(MakeFolder(context.settings.member.run_dir, 0755));
  ASSIGN_OR_RETURN(service->listener_, ListenForPrograms(context.settings, service->path_));
  context.loop.Watch(service->listener_.get(),
                     std::bind_front(&ProgramService::Accept, service.get()));
  return service;
}

ProgramService::~ProgramService() {
  if (listener_.valid()) unlink(path_.c_str());
}

std::unique_ptr<shipping::LogSource> ProgramService::MakeSource(const std::stop_token& /*stop*/) {
  return MakeProgramSource(std::bind_front(&ProgramService::Find, this),
                           "the program " + Quoted(app_));
}

std::unique_ptr<shipping::LogTarget> ProgramService::MakeTarget(const std::stop_token& stop) {
  return MakeProgramTarget(std::bind_front(&ProgramService::Find, this),
                           "the program " + Quoted(app_), stop);
}

void ProgramService::Accept() {
  UniqueFd socket(accept4(listener_.get(), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC));
  if (!socket.valid() || strangers_.size() >= kMostLoggingPrograms) return;
  const int fd = socket.get();
  strangers_[fd] = std::move(socket);
  loop_.Watch(fd, [this, fd] { Greet(fd); });
}

void ProgramService::Greet(int fd) {
  const std::optional<wire::Received> hello = wire::Receive(fd);
  if (!hello && errno == EAGAIN) return;
  loop_.Forget(fd);
  UniqueFd socket = std::move(strangers_.extract(fd).mapped());
  if (!hello || hello->message.type != wire::Type::kLogHello || hello->message.Text() != app_ ||
      hello->descriptors.size() != 1)
    return;
  const auto program = LoggingProgram::Open(std::move(socket), hello->descriptors.front());
  if (!program.ok()) return spdlog::warn("{}: {}", app_, Message(program.status()));
  const absl::MutexLock lock(&mutex_);
  CheckOneAttached().IgnoreError();
  // Its table may hold cuts from before it attached, with the ids of another group.
  const uint64_t cuts = (*program)->page().cut_count;
  const SnapshotId next = std::max(SnapshotId(hello->message.last), datapath_.sid()).Next();
  if (attached_.size() < kMostLoggingPrograms) attached_.push_back({*program, next, cuts});
}

Status ProgramService::CheckOneAttached() {
  std::erase_if(attached_, [](const Attached& one) { return one.program->HasHungUp(); });
  if (attached_.empty())
    return Failure("no program has opened {} with a log; see beaver_open_with_log", Quoted(app_));
  if (attached_.size() > 1)
    return Failure("{} processes have opened {}, and a log needs just one", attached_.size(),
                   Quoted(app_));
  if (attached_.front().program->page().forked != 0)
    return Failure("a forked child of {} has appended records; open the recorder after the fork",
                   Quoted(app_));
  return OkStatus();
}

StatusOr<std::shared_ptr<LoggingProgram>> ProgramService::Find() {
  const absl::MutexLock lock(&mutex_);
  RETURN_IF_ERROR(CheckOneAttached());
  return attached_.front().program;
}

void ProgramService::Record(SnapshotId sid) {
  reached_ = sid;
  tries_ = 0;
  NoteCuts();
}

// With no thread in the guard, whichever enters next notes the cut before it appends. So if the
// table has no such cut after the log's end was read, that end is the cut.
void ProgramService::NoteCuts() {
  std::vector<StatusOr<shipping::NotedCut>> cuts;
  absl::ReleasableMutexLock lock(&mutex_);
  const std::shared_ptr<LoggingProgram> program =
      attached_.empty() ? nullptr : attached_.back().program;
  if (program) {
    Attached& attached = attached_.back();
    const wire::LogPage& page = program->page();
    const bool still = page.inside == 0;
    const shipping::LogPosition end{HistoryName(page.history), page.end};
    const SnapshotId spoiled(page.spoiled);
    ReadGuardCuts(attached, cuts);
    if (attached.next <= reached_ && still) {
      const IdRun ids{std::exchange(attached.next, reached_.Next()), reached_};
      cuts.push_back(spoiled < ids.first ? StatusOr<shipping::NotedCut>({ids, end, WallClockNow()})
                                         : Failure("{}", kSpoiledCut));
    } else if (attached.next <= reached_) {
      if (++tries_ == kTriesBeforeNudge) program->Nudge();
      retry_.After(kWhileInGuard * tries_);
    }
  }
  // Checked last: the log of one that has ended says nothing of its successor's state.
  if (const Status one = CheckOneAttached(); !one.ok() || attached_.front().program != program)
    cuts = {one.ok() ? Failure("the program has ended") : one};
  lock.Release();
  for (StatusOr<shipping::NotedCut>& cut : cuts) sink_(std::move(cut));
}

void ProgramService::ReadGuardCuts(Attached& attached,
                                   std::vector<StatusOr<shipping::NotedCut>>& cuts) const {
  const wire::LogPage& page = attached.program->page();
  const uint64_t count = page.cut_count;
  const uint64_t kept = page.cuts.size() - 1;
  for (uint64_t i = count - std::min(count - attached.cuts_read, kept); i != count; ++i) {
    const wire::GuardCut& cut = page.cuts[i % page.cuts.size()];
    const IdRun ids{std::max(attached.next, SnapshotId(cut.first)), SnapshotId(cut.last)};
    const uint64_t history = cut.history;
    shipping::NotedCut noted{ids, {HistoryName(history), cut.offset}, Nanos(cut.time)};
    const bool overwritten = page.cut_count - i > kept;
    if (overwritten) attached.next = datapath_.sid().Next();
    if (overwritten || ids.last < ids.first) continue;
    attached.next = ids.last.Next();
    if (history == 0) {
      cuts.emplace_back(Failure("{}", kSpoiledCut));
    } else if (ids.last.value() / stride_ * stride_ >= ids.first.value()) {
      cuts.emplace_back(std::move(noted));
    }
  }
  attached.cuts_read = count;
}

}  // namespace beaver::backend
