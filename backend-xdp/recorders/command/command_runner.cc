#include "backend-xdp/recorders/command/command_runner.h"

#include <fcntl.h>

#include <sstream>

#include "backend-xdp/recorders/command/descriptor_wait.h"
#include "common/model/names.h"

namespace beaver::backend {
namespace {

constexpr int kCleanupNoteVersion = 1;

Status TimedOut(const std::string& key, Nanos timeout) {
  return Failure("the {} command ran for over its timeout ({})", key, FormatDuration(timeout));
}

Status AwaitChild(Child& child, const std::string& key, Nanos timeout,
                  const std::stop_token& stop) {
  DescriptorWait wait;
  RETURN_IF_ERROR(wait.Watch(child.fd(), [] { return true; }));
  RETURN_IF_ERROR(wait.Run(1, SteadyClock::now() + timeout, TimedOut(key, timeout), stop));
  return child.Finish();
}

}  // namespace

CommandRunner::CommandRunner(const Settings& settings, const CommandRecorderSettings& recorder,
                             Purpose purpose, std::string group, uint64_t sid)
    : settings_(settings),
      recorder_(recorder),
      folder_name_(recorder.name +
                   std::array{"", ".restore", ".trial"}[static_cast<size_t>(purpose)]),
      group_(std::move(group)),
      sid_(sid) {}

Path CommandRunner::CleanupNote() const {
  return settings_.member.state_dir /
         fmt::format("{}.{}.cleanup", settings_.member.name, folder_name_);
}

bool CommandRunner::OwesCleanup() const { return access(CleanupNote().c_str(), F_OK) == 0; }

Status CommandRunner::Recover() const {
  KillOrphan();
  if (!OwesCleanup()) return OkStatus();
  ASSIGN_OR_RETURN(const std::string note, ReadFile(CleanupNote()));
  CommandRunner earlier = *this;
  int version = 0;
  if (!(std::istringstream(note) >> version >> earlier.group_ >> earlier.sid_) ||
      version != kCleanupNoteVersion) {
    return Failure("{} is damaged, or from a later release; clean up by hand, and remove it",
                   CleanupNote().native());
  }
  RETURN_IF_ERROR(MakeFolders());  // A reboot empties run_dir.
  return earlier.CleanUp();
}

Status CommandRunner::MakeFolders() const {
  RETURN_IF_ERROR(MakeFolder(WorkFolder(), 0700));
  return recorder_.IsPlain() ? OkStatus() : MakeFolder(SpoolFolder(), 0700);
}

void CommandRunner::RemoveFolders() const {
  std::error_code ignored;
  for (const Path& folder : {WorkFolder(), SpoolFolder()})
    std::filesystem::remove_all(folder, ignored);
}

Status CommandRunner::Begin(const std::stop_token& stop) {
  if (const Status recovered = Recover(); !recovered.ok())
    return Failure("an earlier save is not cleaned up: {}", Message(recovered));
  begun_ = true;
  for (const Path& folder : {WorkFolder(), SpoolFolder()}) {
    std::error_code error;
    if (std::error_code missing; std::filesystem::exists(folder, missing))
      std::filesystem::remove_all(folder, error);
    if (error) return SystemError(error.value(), "cannot empty " + folder.native());
  }
  RETURN_IF_ERROR(MakeFolders());
  if (!recorder_.cleanup.empty()) {
    RETURN_IF_ERROR(MakeFolder(CleanupNote().parent_path(), 0700));
    RETURN_IF_ERROR(
        ReplaceFile(CleanupNote(), fmt::format("{}\n{}\n{}\n", kCleanupNoteVersion, group_, sid_)));
  }
  if (recorder_.prepare.empty()) return OkStatus();
  started_ = true;
  return Run("prepare", recorder_.prepare, stop);
}

Status CommandRunner::End() {
  if (!std::exchange(begun_, false)) return OkStatus();
  if (started_) return CleanUp();
  unlink(CleanupNote().c_str());
  RemoveFolders();
  return OkStatus();
}

// Nothing but its timeout stops it, not even the agent's own end.
Status CommandRunner::CleanUp() const {
  if (!recorder_.cleanup.empty()) RETURN_IF_ERROR(Run("cleanup", recorder_.cleanup, {}));
  unlink(CleanupNote().c_str());
  RemoveFolders();
  return OkStatus();
}

StatusOr<std::unique_ptr<Child>> CommandRunner::StartCut(const Child::Streams& streams) {
  started_ = true;
  std::vector<std::string> environment;
  if (recorder_.early_cut) environment.emplace_back("BEAVER_EARLY_CUT=1");
  return Start("cut", recorder_.cut, streams, std::move(environment));
}

Status CommandRunner::Collect(const ByteSink& sink, const std::stop_token& stop) const {
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) return ErrnoError("cannot make a pipe");
  const UniqueFd output(ends[0]);
  fcntl(output.get(), F_SETPIPE_SZ, kStateChunkBytes);
  ASSIGN_OR_RETURN(const auto child,
                   Start("collect", recorder_.collect, {.output = UniqueFd(ends[1]).get()}));
  std::string buffer(kStateChunkBytes, '\0');
  DescriptorWait wait;
  RETURN_IF_ERROR(wait.Watch(child->fd(), [] { return true; }));
  RETURN_IF_ERROR(wait.Watch(output.get(), [&]() -> StatusOr<bool> {
    const ssize_t size = read(output.get(), buffer.data(), buffer.size());
    if (size < 0 && errno != EAGAIN) return ErrnoError("cannot read from the collect command");
    if (size > 0) RETURN_IF_ERROR(sink({buffer.data(), static_cast<size_t>(size)}));
    return size == 0;
  }));
  RETURN_IF_ERROR(wait.Run(2, SteadyClock::now() + recorder_.timeout,
                           TimedOut("collect", recorder_.timeout), stop));
  return child->Finish();
}

Status CommandRunner::RunWithState(const std::string& key, const Command& command,
                                   const StateCopy& state, Nanos timeout,
                                   const std::stop_token& stop) const {
  if (command.empty()) return OkStatus();
  if (!state.file.valid()) return Failure("the snapshot has no file for it");
  RETURN_IF_ERROR(Recover());
  RETURN_IF_ERROR(MakeFolders());
  ASSIGN_OR_RETURN(const UniqueFd input, OpenFile(DescriptorPath(state.file), O_RDONLY));
  ASSIGN_OR_RETURN(const auto child,
                   Start(key, command, {.input = input.get()},
                         {"BEAVER_SOURCE=" + state.source,
                          fmt::format("BEAVER_STATE_SIZE={}", state.result.size()),
                          fmt::format("BEAVER_TIMEOUT={}", std::max<int64_t>(timeout / 1s, 1))}));
  return AwaitChild(*child, key, timeout, stop);
}

Status CommandRunner::Run(const std::string& key, const Command& command,
                          const std::stop_token& stop) const {
  ASSIGN_OR_RETURN(const auto child, Start(key, command, {}));
  return AwaitChild(*child, key, recorder_.timeout, stop);
}

StatusOr<std::unique_ptr<Child>> CommandRunner::Start(const std::string& key,
                                                      const Command& command,
                                                      const Child::Streams& streams,
                                                      std::vector<std::string> environment) const {
  environment.insert(
      environment.end(),
      {"PATH=" + SearchPath(), "BEAVER_SNAPSHOT=" + SnapshotLabel(group_, sid_),
       "BEAVER_GROUP=" + group_, "BEAVER_SID=" + std::to_string(sid_),
       "BEAVER_BACKEND=" + settings_.member.name, "BEAVER_RECORDER=" + recorder_.name,
       "BEAVER_WORK_DIR=" + WorkFolder().native()});
  if (!recorder_.IsPlain()) environment.push_back("BEAVER_SPOOL_DIR=" + SpoolFolder().native());
  return Child::Start(fmt::format("the {} command", key), command, environment, streams,
                      ProcessNote());
}

}  // namespace beaver::backend
