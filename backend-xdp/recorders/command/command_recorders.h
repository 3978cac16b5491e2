#pragma once

#include "backend-xdp/recorders/command/command_save.h"
#include "common/threads.h"

namespace beaver::backend {

// Arms the command recorders, and starts their save at the cut. All that blocks runs on one thread,
// in order, so a save begins only when the one before is cleaned up. Use it on the loop only.
class CommandRecorders : public Recorder {
 public:
  CommandRecorders(const RecorderContext& context,
                   const std::vector<CommandRecorderSettings>& recorders);
  ~CommandRecorders() override;

  void Introduce(v1::Hello& hello) const override;
  bool NeedsPreparing(const Order& order) const override;
  void Prepare(const Order& order, const EventLoop::Task& done) override;
  // A save that has begun runs on.
  Arming Arm(const Order& order) override;
  void Record(const GroupParams& params, SnapshotId sid) override;
  std::shared_ptr<Loader> LoaderOf(const std::string& name) override;
  void Check() override;
  std::string Problem() const override { return problem_; }
  void Examine(Findings& findings) const override;

 private:
  std::vector<const CommandRecorderSettings*> WantedBy(const Order& order) const;
  void Abandon();
  void RunOnThread(EventLoop::Task task);
  bool IsIdleWithin(Nanos time);
  void NoteCleanup(const Status& status);  // On the thread.
  void Recover();
  Status TryHold();
  Status TryRecorder(const CommandRecorderSettings& recorder);

  EventLoop& loop_;
  const Settings& settings_;
  const std::vector<CommandRecorderSettings>& recorders_;
  Datapath& datapath_;
  StateSender& sender_;
  const EventLoop::Task on_released_;
  std::shared_ptr<CommandSave> next_;  // From Prepare or Arm until its cut.
  std::weak_ptr<CommandSave> running_;
  bool prepared_ = false;
  bool armed_ = false;
  bool holding_ = false;
  Status hold_works_;
  Status hold_covers_;  // By the last hold that met any packet.
  std::optional<SteadyClock::time_point> next_try_ = SteadyClock::now();  // Of the hold.
  SteadyClock::time_point next_recovery_;
  std::string problem_;

  mutable absl::Mutex mutex_;
  int tasks_ ABSL_GUARDED_BY(mutex_) = 0;  // That the thread has not finished.
  Status cleaned_ ABSL_GUARDED_BY(mutex_);
  std::optional<Urgency> loop_urgency_;      // While it is armed.
  std::shared_ptr<Urgency> thread_urgency_;  // Likewise, and then through the hold.
  LoopThread thread_;
  const pid_t thread_id_ = thread_.loop().Call(gettid);
};

}  // namespace beaver::backend
