#pragma once

#include "controller/api/snapshot_finder.h"
#include "controller/fleet/restore_plan.h"
#include "controller/runtime/runtime.h"

namespace beaver::controller {

// One call of Restore, from the checks to lifting the fence. It blocks, so it runs on the call's
// own thread, and visits the loop and the store's thread.
//
// Each stage of the fence is saved before any member hears of it, and a step starts only when every
// member has confirmed the stage that it needs. Nothing else is saved: a later run does it all
// again.
class RestoreRun {
 public:
  struct Caller {
    std::function<bool()> gone;
    std::function<void(const v1::RestoreEvent&)> tell;
    std::function<StatusOr<v1::Snapshot>(const v1::TakeSnapshotRequest&)> take_snapshot;
  };

  RestoreRun(Runtime& runtime, const v1::RestoreRequest& request, v1::Snapshot snapshot,
             Caller caller);

  Status Run();

 private:
  // Returns whether the wait is over. It runs on the loop.
  using Condition = std::function<StatusOr<bool>(const Group&)>;

  Status RunClaimed();
  Status MakePlan();
  Status KeepPresentState();
  Status Replace();
  Status Command(v1::RestoreOrder::Step step);
  std::vector<uint64_t> SendToAll(v1::RestoreOrder::Step step);
  Status AwaitHealth();
  std::string FindUnhealthy(const Group& group) const;
  Status SetStage(v1::FenceStage stage);
  Status AwaitStage(v1::FenceStage stage);
  Status SaveFence();
  Status NoteFailure(const Status& failure);

  // DEADLINE_EXCEEDED after `limit`. Once there is a plan, it also fails if that no longer holds.
  Status Await(const Condition& condition, Nanos limit = Nanos::max());
  void Announce(const std::string& step) const;
  void Report() const;

  Runtime& runtime_;
  const v1::RestoreRequest& request_;
  const v1::Snapshot snapshot_;
  const Caller caller_;
  const std::string group_;
  const Nanos health_timeout_;
  std::optional<RestorePlan> plan_;
  v1::Fence fence_;
  bool was_fenced_ = false;
  bool fence_set_ = false;  // By this run, or perhaps so.
};

}  // namespace beaver::controller
