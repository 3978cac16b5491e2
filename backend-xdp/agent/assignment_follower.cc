#include "backend-xdp/agent/assignment_follower.h"

#include <spdlog/spdlog.h>

namespace beaver::backend {
namespace {

constexpr const char* kForgottenFence =
    "it drops all traffic, as it is fenced for a restore that the controller has no record of";

}  // namespace

AssignmentFollower::AssignmentFollower(EventLoop& loop, const MemberSettings& settings,
                                       Datapath& datapath, Host& host, CutMachine& cuts,
                                       ReplyLimits& limits, SiteFollower& site,
                                       std::function<void(v1::MemberUpdate)> send,
                                       EventLoop::Task on_confirmed)
    : settings_(settings),
      datapath_(datapath),
      host_(host),
      cuts_(cuts),
      limits_(limits),
      site_(site),
      send_(std::move(send)),
      on_confirmed_(std::move(on_confirmed)),
      echo_(loop),
      heartbeats_(send_),
      repair_timer_(loop, [this] { Repair(); }),
      retry_timer_(loop, [this] { Retry(); }) {
  loop.Watch(host_.fd(), [this] { Repair(); });
  loop.Watch(datapath_.filling_fd(), [this] {  // The counts need room, or a device another mode.
    cuts_.RecordAndFin();
    Repair();
  });
  repair_timer_.Every(200ms);
  retry_timer_.Every(1s);
}

void AssignmentFollower::Resume(const EventLoop::Task& on_restart) {
  const StatusOr<LastGood::Saved> saved = last_good_.Load();
  if (!absl::IsNotFound(saved.status()) || datapath_.sid() != SnapshotId()) on_restart();
  if (saved.ok() && !saved->assignment.groups().empty()) {
    spdlog::info("serving by the last good configuration");
    Follow(saved->assignment, saved->controller);
  } else if (!saved.ok() && !absl::IsNotFound(saved.status())) {
    spdlog::warn("waiting for the controller: {}", Message(saved.status()));
  }
}

// A controller that has lost its store, or is of an older release, has not heard of the fence.
void AssignmentFollower::KeepFence(v1::GroupPlan& group) {
  fence_forgotten_ =
      last_fence_ != v1::FENCE_STAGE_UNSPECIFIED && group.fence_changed_ns() < fence_changed_ns_;
  if (fence_forgotten_) {
    group.set_fence(last_fence_);
    group.set_fence_changed_ns(fence_changed_ns_);
  }
  last_fence_ = group.fence();
  fence_changed_ns_ = group.fence_changed_ns();
}

void AssignmentFollower::Follow(v1::Assignment assignment, const Endpoint& controller) {
  latest_ = {assignment, controller};
  if (!assignment.groups().empty()) KeepFence(*assignment.mutable_groups(0));
  auto plan = HostPlan::From(site_.Amend(assignment), settings_.name, controller);
  cuts_.SetParams(plan.ok() && *plan ? std::optional((*plan)->Params()) : std::nullopt);
  if (!plan.ok()) {
    plan_.reset();
    unsaved_.reset();
    Confirm(plan.status());
    return;
  }
  plan_ = *std::move(plan);
  limits_.Follow(assignment);
  if (plan_) {
    plan_->AddControllers(listed_controllers_);
  } else {
    spdlog::warn("no group lists a backend named {}", Quoted(settings_.name));
    host_.Withdraw();
  }
  unsaved_ = {std::move(assignment), controller};
  Confirm(plan_ ? host_.Apply(*plan_) : OkStatus());
  cuts_.RecordAndFin();
}

void AssignmentFollower::Confirm(const Status& status) {
  if (!status.ok() && status != applied_) spdlog::error("cannot join: {}", Message(status));
  applied_ = status;
  cuts_.SetApplied(status.ok());
  echo_.Serve(plan_ && status.ok() ? plan_->echo : std::nullopt, settings_.name);
  if (status.ok() && unsaved_)
    last_good_.Save(std::move(unsaved_->assignment), unsaved_->controller);
  if (status.ok()) unsaved_.reset();
  connections_.Set(plan_);
  // Ahead of the confirmation, so that the backend never joins with its health unknown.
  if (plan_ && status.ok()) {
    heartbeats_.Start(*plan_);
  } else {
    heartbeats_.Stop();
  }
  v1::MemberUpdate update;
  v1::Confirmation& confirmation = *update.mutable_confirmation();
  confirmation.set_error(Message(status));
  if (plan_) {
    v1::Confirmation::Group& group = *confirmation.add_groups();
    group.set_id(plan_->group.value());
    group.set_generation(plan_->generation.value());
    group.set_reserved(plan_->reserved.value());
    group.set_sid(datapath_.sid().value());
  }
  send_(std::move(update));
  if (status.ok()) site_.OnApplied(plan_ ? std::optional(plan_->Params()) : std::nullopt);
  on_confirmed_();
}

void AssignmentFollower::Repair() {
  if (!host_.TakeChange() || !plan_) return;
  if (const Status status = host_.Apply(*plan_); status != applied_) Confirm(status);
}

void AssignmentFollower::Retry() {
  if (plan_ && !applied_.ok()) Confirm(host_.Apply(*plan_));
}

Status AssignmentFollower::Health() const {
  RETURN_IF_ERROR(applied_);
  if (fence_forgotten_) return Failure("{}", kForgottenFence);
  return plan_ ? heartbeats_.Health() : Failure("it is in no group, or has no configuration yet");
}

void AssignmentFollower::Examine(Findings& findings) {
  AddLastGoodFinding(findings, last_good_.Problem());
  heartbeats_.Examine(findings);
  limits_.driver().Examine(findings);
  if (!fence_forgotten_) return;
  AddFinding(
      findings, v1::SEVERITY_PROBLEM, "fence", kForgottenFence,
      fmt::format("run the restore again, or \"beaverctl unfence --group {}\"", group_name()));
}

}  // namespace beaver::backend
