#pragma once

#include "backend-xdp/recorders/command/command_save.h"
#include "backend-xdp/recorders/job.h"

namespace beaver::backend {

// Arms the command recorders, and starts their save at the cut. Use it on the loop only.
class CommandRecorders : public Recorder {
 public:
  CommandRecorders(const RecorderContext& context,
                   const std::vector<CommandRecorderSettings>& recorders)
      : loop_(context.loop),
        settings_(context.settings),
        recorders_(recorders),
        datapath_(context.datapath),
        sender_(context.sender),
        on_released_(context.on_released) {}

  void Introduce(v1::Hello& hello) const override;
  // A save that has begun runs on.
  Arming Arm(const Order& order) override;
  void Record(const GroupParams& params, SnapshotId sid) override;
  void Check() override;
  std::string Problem() const override { return problem_; }
  void Examine(Findings& findings) const override;

 private:
  Status TryHold();
  Status TryRecorder(const CommandRecorderSettings& recorder);

  EventLoop& loop_;
  const Settings& settings_;
  const std::vector<CommandRecorderSettings>& recorders_;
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
