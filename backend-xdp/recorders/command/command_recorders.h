#pragma once

#include "backend-xdp/recorders/command/command_save.h"
#include "backend-xdp/recorders/job.h"
#include "common/event_loop.h"

namespace beaver::backend {

// Arms the command recorders, and starts their save at the cut. Use it on the loop only.
class CommandRecorders {
 public:
  // `on_released` runs on the loop, once the cut commands have ended and packets flow again.
  CommandRecorders(EventLoop& loop, const Settings& settings, Datapath& datapath,
                   StateSender& sender, EventLoop::Task on_released)
      : loop_(loop),
        settings_(settings),
        datapath_(datapath),
        sender_(sender),
        on_released_(std::move(on_released)) {}

  // Replaces an order that has not begun. Returns the recorders that cannot follow this one.
  std::vector<v1::RecorderResult> Arm(const Order& order);
  void OnCut(SnapshotId sid);

  // Tries what a save needs. Call it at start, and then every second or so.
  void Check();
  // Why a recorder cannot work. Empty if all can.
  const std::string& problem() const { return problem_; }

  bool armed() const { return armed_ != nullptr; }

 private:
  Status TryHold();
  Status TryRecorder(const CommandRecorderSettings& recorder);

  EventLoop& loop_;
  const Settings& settings_;
  Datapath& datapath_;
  StateSender& sender_;
  const EventLoop::Task on_released_;
  std::unique_ptr<CommandSave> armed_;
  bool holding_ = false;
  Status hold_works_;
  Status hold_covers_;  // By the last hold that met any packet.
  std::optional<SteadyClock::time_point> next_try_ = SteadyClock::now();  // Of the hold.
  std::string problem_;
  std::optional<Job> job_;
};

}  // namespace beaver::backend
