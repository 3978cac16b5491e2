#include "backend-xdp/recorders/command/command_recorders.h"

#include <spdlog/spdlog.h>

#include <fstream>
#include <iomanip>

#include "backend-xdp/recorders/command/command_loader.h"

namespace beaver::backend {
namespace {

constexpr Nanos kBetweenTries = 5s;  // Each may run modprobe.

// The controller can have a save's result, and send the next order, just before the save has ended.
constexpr Nanos kTidyingTime = 200ms;

Status CheckRunnable(const std::string& program) {
  const std::optional<Path> file = FindProgram(program);
  if (!file) return Failure("cannot find the program {}", Quoted(program));
  std::ifstream script(*file);
  std::string interpreter;
  if (script.get() != '#' || script.get() != '!' ||
      !(script >> std::setw(PATH_MAX) >> interpreter) || access(interpreter.c_str(), X_OK) == 0) {
    return OkStatus();
  }
  return ErrnoError("{} needs the interpreter {}", file->native(), Quoted(interpreter));
}

}  // namespace

CommandRecorders::CommandRecorders(const RecorderContext& context,
                                   const std::vector<CommandRecorderSettings>& recorders)
    : loop_(context.loop),
      settings_(context.settings),
      recorders_(recorders),
      datapath_(context.datapath),
      sender_(context.sender),
      on_released_(context.on_released) {
  for (const CommandRecorderSettings& recorder : recorders_) {
    for (const auto purpose : {CommandRunner::Purpose::kSave, CommandRunner::Purpose::kRestore})
      CommandRunner(settings_, recorder, purpose).KillOrphan();
  }
}

// The thread finishes the cleanups before it ends.
CommandRecorders::~CommandRecorders() {
  Abandon();
  if (const auto save = running_.lock()) save->Cancel();
  thread_.Stop();
}

void CommandRecorders::Introduce(v1::Hello& hello) const {
  for (const CommandRecorderSettings& recorder : recorders_) {
    DeclareRecorder(hello, recorder.name, v1::RECORDER_KIND_COMMAND,
                    {.needs_arming = true,
                     .holds_packets = true,
                     .always_has_file = true,
                     .can_restore = !recorder.restore.empty()});
  }
}

std::vector<const CommandRecorderSettings*> CommandRecorders::WantedBy(const Order& order) const {
  std::vector<const CommandRecorderSettings*> wanted;
  for (const CommandRecorderSettings& recorder : recorders_) {
    if (order.recorders.contains(recorder.name)) wanted.push_back(&recorder);
  }
  return wanted;
}

bool CommandRecorders::NeedsPreparing(const Order& order) const {
  const absl::MutexLock lock(&mutex_);
  return std::ranges::any_of(WantedBy(order),
                             [busy = tasks_ != 0](const CommandRecorderSettings* recorder) {
                               return busy || recorder->NeedsPreparing();
                             });
}

void CommandRecorders::Prepare(const Order& order, const EventLoop::Task& done) {
  Abandon();
  next_ = std::make_shared<CommandSave>(settings_, order, WantedBy(order));
  RunOnThread([this, done, save = next_] {
    save->Prepare();
    loop_.Post([this, done, save] {
      if (save != next_) return;
      prepared_ = true;
      done();
    });
  });
}

Arming CommandRecorders::Arm(const Order& order) {
  if (!prepared_ || armed_ || next_->sid() != order.sid) {
    Abandon();
    const std::vector<const CommandRecorderSettings*> wanted = WantedBy(order);
    if (wanted.empty()) return {};
    if (holding_ || !IsIdleWithin(kTidyingTime))
      return {{FailedResult(wanted.front()->name, Failure("its previous save is still running"))}};
    next_ = std::make_shared<CommandSave>(settings_, order, wanted);
    next_->Prepare();  // It has no command to run.
  }
  if (std::optional<v1::RecorderResult> failure = next_->Arm(datapath_)) {
    if (!prepared_) next_try_ = SteadyClock::now();
    Abandon();
    return {{*std::move(failure)}};
  }
  armed_ = true;
  loop_urgency_.emplace(Urgency::Rank::kAgent);
  thread_urgency_ = std::make_shared<Urgency>(Urgency::Rank::kAgent, thread_id_);
  return {.holds_packets = true};
}

void CommandRecorders::Abandon() {
  if (!next_) return;
  if (armed_) next_->Disarm();
  loop_urgency_.reset();
  thread_urgency_.reset();
  next_->Cancel();
  RunOnThread([this, save = std::move(next_)] { NoteCleanup(save->End()); });
  prepared_ = armed_ = false;
}

void CommandRecorders::RunOnThread(EventLoop::Task task) {
  const absl::MutexLock lock(&mutex_);
  ++tasks_;
  thread_.loop().Post([this, task = std::move(task)] {
    task();
    const absl::MutexLock again(&mutex_);
    --tasks_;
  });
}

bool CommandRecorders::IsIdleWithin(Nanos time) {
  const absl::MutexLock lock(&mutex_);
  return mutex_.AwaitWithTimeout(absl::Condition(
                                     +[](int* tasks) { return *tasks == 0; }, &tasks_),
                                 absl::FromChrono(time));
}

void CommandRecorders::NoteCleanup(const Status& status) {
  const absl::MutexLock lock(&mutex_);
  if (!status.ok()) cleaned_ = status;
}

// A cleanup that a crash kept from running, or that failed, is tried until it works.
void CommandRecorders::Recover() {
  if (SteadyClock::now() < next_recovery_) return;
  for (const CommandRecorderSettings& recorder : recorders_) {
    const CommandRunner runner(settings_, recorder, CommandRunner::Purpose::kSave);
    if (!runner.OwesCleanup()) continue;
    next_recovery_ = SteadyClock::now() + kBetweenTries;
    RunOnThread([this, runner] { NoteCleanup(runner.Recover()); });
  }
}

std::shared_ptr<Loader> CommandRecorders::LoaderOf(const std::string& name) {
  const auto recorder = std::ranges::find(recorders_, name, &CommandRecorderSettings::name);
  if (recorder == recorders_.end() || recorder->restore.empty()) return nullptr;
  return std::make_shared<CommandLoader>(settings_, *recorder,
                                         [this] { thread_.loop().Call([] {}); });
}

void CommandRecorders::Check() {
  if (next_ || !IsIdleWithin(0ns)) return;
  std::string problem;
  for (const CommandRecorderSettings& recorder : recorders_) {
    const Status status = TryRecorder(recorder);
    if (status.ok()) continue;
    problem =
        fmt::format("the recorder {} cannot work: {}", Quoted(recorder.name), Message(status));
    break;
  }
  Recover();
  if (problem == std::exchange(problem_, problem)) return;
  if (problem.empty()) {
    spdlog::info("the command recorders can work now");
  } else {
    spdlog::error(problem);
  }
}

void CommandRecorders::Examine(Findings& findings) const {
  if (problem_.empty()) return;
  AddFinding(
      findings, v1::SEVERITY_PROBLEM, "recorder", problem_,
      "mend that, and the agent notices by the next snapshot; until then, those that use the "
      "recorder are rejected");
}

Status CommandRecorders::TryRecorder(const CommandRecorderSettings& recorder) {
  for (const Command* command :
       {&recorder.prepare, &recorder.cut, &recorder.collect, &recorder.cleanup}) {
    if (!command->empty()) RETURN_IF_ERROR(CheckRunnable(command->front()));
  }
  if (CommandRunner(settings_, recorder, CommandRunner::Purpose::kSave).OwesCleanup()) {
    const absl::MutexLock lock(&mutex_);
    RETURN_IF_ERROR(cleaned_);
  }
  const Path folder = WorkFolders(settings_);
  RETURN_IF_ERROR(MakeFolder(folder, 0755));
  if (access(folder.c_str(), W_OK) != 0) return ErrnoError("cannot write to {}", folder.native());
  RETURN_IF_ERROR(TryHold());
  return hold_covers_;
}

// Once it has worked, it is tried again only after arming has failed.
Status CommandRecorders::TryHold() {
  if (next_try_ && *next_try_ <= SteadyClock::now()) {
    hold_works_ = PacketHold::Try(datapath_, settings_.member.control_port);
    next_try_ = hold_works_.ok() ? std::nullopt : std::optional(SteadyClock::now() + kBetweenTries);
  }
  return hold_works_;
}

void CommandRecorders::Record(const GroupParams& /*params*/, SnapshotId sid) {
  if (!armed_ || sid < next_->sid()) return;
  holding_ = true;
  prepared_ = armed_ = false;
  running_ = next_;
  RunOnThread([this, save = std::move(next_), urgency = std::move(thread_urgency_)]() mutable {
    save->Cut([&] { urgency.reset(); });
    loop_.Post([this, held = save->held()] {
      if (held.evaded || held.packets != 0) hold_covers_ = held.evaded ? held.status : OkStatus();
      holding_ = false;
      on_released_();
    });
    save->Collect(sender_);
    NoteCleanup(save->End());
  });
  loop_urgency_.reset();
}

}  // namespace beaver::backend
