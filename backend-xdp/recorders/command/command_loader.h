#pragma once

#include "backend-xdp/recorders/command/command_runner.h"

namespace beaver::backend {

// Restores through a recorder's check_restore, restore and confirm_restore commands.
class CommandLoader : public Loader {
 public:
  // `await_saves` blocks until no save is at work.
  CommandLoader(const Settings& settings, const CommandRecorderSettings& recorder,
                std::function<void()> await_saves)
      : settings_(settings), recorder_(recorder), await_saves_(std::move(await_saves)) {}

  Status Check(const StateCopy& state, const std::stop_token& stop) override {
    return RunnerFor(state).RunWithState("check_restore", recorder_.check_restore, state,
                                         recorder_.timeout, stop);
  }

  Status Load(const StateCopy& state, const std::stop_token& stop) override {
    await_saves_();
    return RunnerFor(state).RunWithState("restore", recorder_.restore, state, recorder_.timeout,
                                         stop);
  }

  // The folders last until here, so that a restore which was cut short can leave notes for the
  // next.
  Status Confirm(const StateCopy& state, Nanos timeout, const std::stop_token& stop) override {
    const CommandRunner runner = RunnerFor(state);
    RETURN_IF_ERROR(
        runner.RunWithState("confirm_restore", recorder_.confirm_restore, state, timeout, stop));
    runner.RemoveFolders();
    return OkStatus();
  }

 private:
  CommandRunner RunnerFor(const StateCopy& state) const {
    return {settings_, recorder_, CommandRunner::Purpose::kRestore, state.group, state.sid};
  }

  const Settings& settings_;
  const CommandRecorderSettings& recorder_;
  const std::function<void()> await_saves_;
};

}  // namespace beaver::backend
