#include "backend-xdp/recorders/command/command_trial.h"

#include <fcntl.h>

#include "backend-xdp/recorders/command/cut_command.h"
#include "backend-xdp/recorders/command/descriptor_wait.h"
#include "common/unnamed_file.h"

namespace beaver::backend {
namespace {

Status TimeStep(std::string_view name, bool shown, const std::function<Status()>& step) {
  const auto start = SteadyClock::now();
  RETURN_IF_ERROR(step());
  if (shown) fmt::print("{:<14} {}\n", name, FormatDuration(SteadyClock::now() - start));
  std::fflush(stdout);
  return OkStatus();
}

Status TryCut(CutCommand& cut, Nanos limit, const std::stop_token& stop) {
  const auto deadline = SteadyClock::now() + limit;
  RETURN_IF_ERROR(cut.Go());
  DescriptorWait wait;
  RETURN_IF_ERROR(wait.Watch(cut.fd(), [&]() -> StatusOr<bool> {
    const std::optional<Status> result = cut.Poll();
    RETURN_IF_ERROR(result.value_or(OkStatus()));
    return result.has_value();
  }));
  return wait.Run(1, deadline,
                  Failure("the cut command ran for over hold_timeout ({})", FormatDuration(limit)),
                  stop);
}

// The output is kept only if there is a command to check it.
Status TryCollect(const Settings& settings, const CommandRunner& runner, StateCopy& state,
                  const std::stop_token& stop) {
  if (!runner.recorder().check_restore.empty()) {
    state.file = OpenUnnamedFile(settings.spool_dir);
    if (!state.file.valid()) return ErrnoError("cannot write in {}", settings.spool_dir.native());
  }
  return runner.Collect(
      [&](std::string_view bytes) {
        state.result.set_size(state.result.size() + bytes.size());
        return state.file.valid() ? WriteAll(state.file.get(), bytes, settings.spool_dir)
                                  : OkStatus();
      },
      stop);
}

Status TrySave(const Settings& settings, CommandRunner& runner, StateCopy& state,
               const std::stop_token& stop) {
  const CommandRecorderSettings& recorder = runner.recorder();
  CutCommand cut(runner);
  RETURN_IF_ERROR(
      TimeStep("prepare", !recorder.prepare.empty(), [&] { return runner.Begin(stop); }));
  RETURN_IF_ERROR(cut.GetReady(stop));
  RETURN_IF_ERROR(TimeStep("cut", true, [&] { return TryCut(cut, recorder.hold.time, stop); }));
  RETURN_IF_ERROR(cut.End(stop));
  return TimeStep("collect", true, [&] { return TryCollect(settings, runner, state, stop); });
}

}  // namespace

Status TryCommands(const Settings& settings, const CommandRecorderSettings& recorder,
                   const std::stop_token& stop) {
  RETURN_IF_ERROR(MakeFolder(WorkFolders(settings), 0755));
  ASSIGN_OR_RETURN(const UniqueFd lock,
                   LockFile(WorkFolders(settings) / (recorder.name + ".trial.lock")));
  StateCopy state{.group = "trial", .source = settings.member.name};
  CommandRunner runner(settings, recorder, CommandRunner::Purpose::kTrial, state.group);
  Status status = TrySave(settings, runner, state, stop);
  status.Update(TimeStep("cleanup", !recorder.cleanup.empty(), [&] { return runner.End(); }));
  RETURN_IF_ERROR(status);
  status = TimeStep("check_restore", !recorder.check_restore.empty(), [&] {
    return runner.RunWithState("check_restore", recorder.check_restore, state, recorder.timeout,
                               stop);
  });
  runner.RemoveFolders();
  RETURN_IF_ERROR(status);
  fmt::print(
      "{} works. Its state takes {}, and {}.\n", recorder.name, FormatSize(state.result.size()),
      recorder.restore.empty() ? "this file allows no restore" : "this file allows a restore");
  return OkStatus();
}

}  // namespace beaver::backend
