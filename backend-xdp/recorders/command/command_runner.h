#pragma once

#include "backend-xdp/recorders/command/child.h"
#include "backend-xdp/recorders/command/settings.h"

namespace beaver::backend {

// Runs one recorder's commands for one snapshot, with their folders and environment. Its calls
// block.
class CommandRunner {
 public:
  // Each has folders of its own.
  enum class Purpose : uint8_t { kSave, kRestore, kTrial };

  CommandRunner(const Settings& settings, const CommandRecorderSettings& recorder, Purpose purpose,
                std::string group = "", uint64_t sid = 0);

  // Ends any command that a crash has left running.
  void KillOrphan() const { Child::KillOrphan(ProcessNote()); }
  // Does that, and runs any cleanup that is still owed.
  Status Recover() const;
  bool OwesCleanup() const;

  // Recovers, makes empty folders, and runs `prepare`. Whatever the result, End must follow.
  Status Begin(const std::stop_token& stop);
  // Runs `cleanup`, if `prepare` or `cut` has started. Unless that fails, the folders go.
  Status End();

  StatusOr<std::unique_ptr<Child>> StartCut(const Child::Streams& streams = {});
  Status Collect(const ByteSink& sink, const std::stop_token& stop) const;

  // For the commands of a restore. They read the state, and have no cleanup.
  Status RunWithState(const std::string& key, const Command& command, const StateCopy& state,
                      Nanos timeout, const std::stop_token& stop) const;
  void RemoveFolders() const;

  const CommandRecorderSettings& recorder() const { return recorder_; }

 private:
  StatusOr<std::unique_ptr<Child>> Start(const std::string& key, const Command& command,
                                         const Child::Streams& streams,
                                         std::vector<std::string> environment = {}) const;
  Status Run(const std::string& key, const Command& command, const std::stop_token& stop) const;
  Status MakeFolders() const;
  Status CleanUp() const;

  Path WorkFolder() const { return WorkFolders(settings_) / folder_name_; }
  Path SpoolFolder() const { return settings_.spool_dir / settings_.member.name / folder_name_; }
  Path ProcessNote() const { return WorkFolder().native() + ".pid"; }
  // While it exists, a cleanup is owed. It has three lines: the format's version, the group and the
  // id.
  Path CleanupNote() const;

  const Settings& settings_;
  const CommandRecorderSettings& recorder_;
  const std::string folder_name_;
  std::string group_;
  uint64_t sid_;
  bool begun_ = false;
  bool started_ = false;  // `prepare` or `cut`.
};

}  // namespace beaver::backend
