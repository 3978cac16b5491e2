#pragma once

#include "backend-xdp/agent/echo_server.h"
#include "backend-xdp/agent/heartbeats.h"
#include "backend-xdp/agent/reply_limits.h"
#include "backend-xdp/agent/site_follower.h"
#include "backend-xdp/host/connection_count.h"
#include "backend-xdp/host/host.h"
#include "common/member/last_good.h"

namespace beaver::backend {

// Makes the host what the latest assignment says, keeps it so, and confirms that. Use it on the
// loop only.
class AssignmentFollower {
 public:
  // Another thread calls `send` too, until StopHeartbeats.
  AssignmentFollower(EventLoop& loop, const MemberSettings& settings, Datapath& datapath,
                     Host& host, CutMachine& cuts, ReplyLimits& limits, SiteFollower& site,
                     std::function<void(v1::MemberUpdate)> send, EventLoop::Task on_confirmed);

  // Starts by the last good assignment, if there is one. `on_restart` runs first if an earlier
  // agent has been here.
  void Resume(const EventLoop::Task& on_restart);
  void Follow(v1::Assignment assignment, const Endpoint& controller);

  void FollowAgain() { Follow(latest_.assignment, Endpoint(latest_.controller)); }
  // Those in the backend's own file, from the next assignment on.
  void SetControllers(std::vector<HostPort> listed) { listed_controllers_ = std::move(listed); }

  void StopHeartbeats() { heartbeats_.Stop(); }

  Status Health() const;
  std::optional<uint64_t> connections() const { return connections_.count(); }
  std::string group_name() const { return plan_ ? plan_->group_name : ""; }
  // The one that is in force on this host.
  v1::FenceStage fence() const {
    return plan_ && applied_.ok() ? plan_->fence : v1::FENCE_STAGE_UNSPECIFIED;
  }
  Endpoint controller() const { return plan_ ? plan_->controller : Endpoint(); }
  void Examine(Findings& findings);

 private:
  void KeepFence(v1::GroupPlan& group);
  void Repair();
  void Retry();
  void Confirm(const Status& status);

  const MemberSettings& settings_;
  Datapath& datapath_;
  Host& host_;
  CutMachine& cuts_;
  ReplyLimits& limits_;
  SiteFollower& site_;
  const std::function<void(v1::MemberUpdate)> send_;
  const EventLoop::Task on_confirmed_;
  std::vector<HostPort> listed_controllers_ = settings_.controllers;
  LastGood::Saved latest_;
  std::optional<HostPlan> plan_;
  Status applied_;
  v1::FenceStage last_fence_ = v1::FENCE_STAGE_UNSPECIFIED;
  int64_t fence_changed_ns_ = 0;
  bool fence_forgotten_ = false;
  LastGood last_good_{settings_};
  std::optional<LastGood::Saved> unsaved_;  // Until it has been applied.
  EchoServer echo_;
  Heartbeats heartbeats_;
  ConnectionCounter connections_;
  EventLoop::Timer repair_timer_;
  EventLoop::Timer retry_timer_;
};

}  // namespace beaver::backend
