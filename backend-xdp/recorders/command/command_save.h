#pragma once

#include <list>

#include "backend-xdp/recorders/command/cut_command.h"

namespace beaver::backend {

// The command recorders' work for one snapshot. The calls come in this order, one at a time, and
// End follows whichever was last. Most of them block.
class CommandSave {
 public:
  CommandSave(const Settings& settings, Order order,
              const std::vector<const CommandRecorderSettings*>& recorders);

  // Gives each recorder empty folders, runs its prepare command, and starts an early cut command.
  void Prepare();
  // Arms the hold. Returns what has failed so far, if anything.
  std::optional<v1::RecorderResult> Arm(Datapath& datapath);
  void Disarm() { hold_.reset(); }
  // Runs every cut command at once, and releases the packets when the last is done.
  void Cut(const std::function<void()>& on_released);
  // Runs each collect command in turn, and sends its output, or the failure.
  void Collect(StateSender& sender);
  // Runs the cleanup commands.
  Status End();

  // From any thread: kills the command that is running, and any later one but a cleanup.
  void Cancel() { stop_.request_stop(); }

  const PacketHold::Result& held() const { return held_; }  // After Cut.
  SnapshotId sid() const { return order_.sid; }

 private:
  // One recorder's share.
  struct Part {
    explicit Part(CommandRunner given) : runner(std::move(given)) {}

    CommandRunner runner;
    CutCommand cut{runner};
    std::optional<Status> result;  // Of the cut command.
  };

  Status RunCuts();
  Status PollHold();
  Status WithAdvice(const Status& status) const;

  const Settings& settings_;
  const Order order_;
  std::list<Part> parts_;
  std::stop_source stop_;
  std::optional<v1::RecorderResult> failure_;
  PacketHold::Limits limits_;
  std::unique_ptr<PacketHold> hold_;
  PacketHold::Result held_;
};

}  // namespace beaver::backend
