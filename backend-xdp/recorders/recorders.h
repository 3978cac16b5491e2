#pragma once

#include "backend-xdp/recorders/app/app_recorders.h"
#include "backend-xdp/recorders/command/command_recorders.h"
#include "backend-xdp/recorders/kernel/kernel_recorder.h"
#include "common/model/findings.h"

namespace beaver::backend {

// All of a backend's recorders, as one. Use it on the loop only.
class Recorders {
 public:
  // `send` may be called from any thread. `on_released` is as for CommandRecorders.
  static StatusOr<std::unique_ptr<Recorders>> Open(EventLoop& loop, const Settings& settings,
                                                   Datapath& datapath, Incarnation self,
                                                   std::function<void(v1::MemberUpdate)> send,
                                                   EventLoop::Task on_released);

  void Introduce(v1::Hello& hello) const;

  void NoteRestart() {
    if (kernel_) kernel_->NoteRestart();
  }

  // An order for no recorder cancels the one before.
  Arming Arm(const Order& order);

  // The backend has reached `sid`. No state is sent for ids before the generation's first round.
  void Record(const HostPlan& plan, SnapshotId sid);

  // Finds out whether each could work. Call it every second or so.
  void Check() { commands_.Check(); }
  std::string Problem() const;
  void Examine(Findings& findings) const;

 private:
  Recorders(EventLoop& loop, const Settings& settings, Datapath& datapath, Incarnation self,
            std::function<void(v1::MemberUpdate)> send, EventLoop::Task on_released);

  const Settings& settings_;
  Datapath& datapath_;
  StateSender sender_;
  std::optional<KernelRecorder> kernel_;
  bool kernel_wanted_ = true;
  std::unique_ptr<AppRecorders> apps_;
  CommandRecorders commands_;
};

}  // namespace beaver::backend
