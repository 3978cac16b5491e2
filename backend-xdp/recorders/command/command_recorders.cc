#include "backend-xdp/recorders/command/command_recorders.h"

#include <spdlog/spdlog.h>

#include <fstream>
#include <iomanip>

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

void CommandRecorders::Introduce(v1::Hello& hello) const {
  for (const CommandRecorderSettings& recorder : recorders_) {
    DeclareRecorder(hello, recorder.name, v1::RECORDER_KIND_COMMAND,
                    {.needs_arming = true, .holds_packets = true, .always_has_file = true});
  }
}

Arming CommandRecorders::Arm(const Order& order) {
  armed_.reset();
  std::vector<const CommandRecorderSettings*> wanted;
  for (const CommandRecorderSettings& recorder : recorders_) {
    if (order.recorders.contains(recorder.name)) wanted.push_back(&recorder);
  }
  if (wanted.empty()) return {};
  const std::string& first = wanted.front()->name;
  if (holding_ || (job_ && !job_->EndsWithin(kTidyingTime))) {
    return {{FailedResult(first, Failure("its previous save is still running"))}};
  }
  auto save = CommandSave::Prepare(settings_, datapath_, order, std::move(wanted));
  if (!save.ok()) {
    next_try_ = SteadyClock::now();
    return {{FailedResult(first, save.status())}};
  }
  armed_ = *std::move(save);
  return {.holds_packets = true};
}

void CommandRecorders::Check() {
  if (armed_ || (job_ && !job_->EndsWithin(0ns))) return;
  std::string problem;
  for (const CommandRecorderSettings& recorder : recorders_) {
    const Status status = TryRecorder(recorder);
    if (status.ok()) continue;
    problem =
        fmt::format("the recorder {} cannot work: {}", Quoted(recorder.name), Message(status));
    break;
  }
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
  for (const Command* command : {&recorder.cut, &recorder.collect}) {
    RETURN_IF_ERROR(CheckRunnable(command->front()));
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
  if (!armed_ || sid < armed_->sid()) return;
  holding_ = true;
  job_.emplace([this, pending = std::move(armed_)](const std::stop_token& stop) mutable {
    const std::unique_ptr<CommandSave> save = std::move(pending);  // So that it ends with the job.
    save->Cut(stop);
    loop_.Post([this, held = save->held()] {
      if (held.evaded || held.packets != 0) hold_covers_ = held.evaded ? held.status : OkStatus();
      holding_ = false;
      on_released_();
    });
    save->Collect(sender_, stop);
  });
}

}  // namespace beaver::backend
