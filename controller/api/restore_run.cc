#include "controller/api/restore_run.h"

#include <absl/time/clock.h>
#include <spdlog/spdlog.h>

namespace beaver::controller {
namespace {

constexpr Nanos kRestorePoll = 10ms;
constexpr Nanos kDefaultHealthTimeout = 2min;
constexpr Nanos kConfirmationLimit = 30s;
// For members to find a controller that has just started.
constexpr Nanos kMembersLimit = Fleet::kStartupGrace + 1s;
// For the default checks to notice a service that has just stopped.
constexpr Nanos kFallLimit = 3s;
constexpr int kSnapshotTries = 10;

std::string WallClockText(const char* format) {
  return absl::FormatTime(format, absl::Now(), absl::UTCTimeZone());
}

}  // namespace

RestoreRun::RestoreRun(Runtime& runtime, const v1::RestoreRequest& request, v1::Snapshot snapshot,
                       Caller caller)
    : runtime_(runtime),
      request_(request),
      snapshot_(std::move(snapshot)),
      caller_(std::move(caller)),
      group_(request.group().empty() ? snapshot_.group() : request.group()),
      health_timeout_(request.health_timeout_ns() == 0 ? kDefaultHealthTimeout
                                                       : Nanos(request.health_timeout_ns())) {}

Status RestoreRun::Run() {
  if (health_timeout_ < 0ns || health_timeout_ > 24h)
    return Invalid("a timeout must be positive and at most 24h");
  // A command that was just killed has not been missed yet.
  Status claimed;
  const Status found =
      Await([&](const Group&) { return (claimed = runtime_.restores.Claim(group_)).ok(); }, 2s);
  if (absl::IsNotFound(found)) return Failure("{}, and --group names another", Message(found));
  if (!found.ok()) return absl::IsDeadlineExceeded(found) ? claimed : found;

  Status status = RunClaimed();
  if (!status.ok() && fence_set_) status = NoteFailure(status);
  runtime_.loop.Call([&] {
    if (plan_ && !(status.ok() && request_.dry_run() && request_.keep_copies()))
      SendToAll(v1::RestoreOrder::STEP_DISCARD);
    runtime_.restores.Release(group_);
  });
  return status;
}

Status RestoreRun::RunClaimed() {
  RETURN_IF_ERROR(MakePlan());
  v1::RestoreReport& report = plan_->report;
  const auto start = SteadyClock::now();
  Announce("Copying each state to its backend, and checking it there");
  RETURN_IF_ERROR(Command(v1::RestoreOrder::STEP_COPY));
  report.set_copy_ns(Nanos(SteadyClock::now() - start).count());
  Report();
  if (request_.dry_run()) return OkStatus();

  if (!request_.no_snapshot() && !was_fenced_) RETURN_IF_ERROR(KeepPresentState());
  const auto fenced = SteadyClock::now();
  RETURN_IF_ERROR(Replace());
  report.set_fenced_ns(Nanos(SteadyClock::now() - fenced).count());
  report.set_restored(true);
  spdlog::info("restored {} to group {}", snapshot_.id(), group_);
  Report();
  return OkStatus();
}

Status RestoreRun::MakePlan() {
  const Status settled =
      Await([](const Group& group) { return group.roster().awaited.empty(); }, kMembersLimit);
  if (!absl::IsDeadlineExceeded(settled)) RETURN_IF_ERROR(settled);
  return Await([&](const Group& group) -> StatusOr<bool> {
    ASSIGN_OR_RETURN(plan_, RestorePlan::Make(snapshot_, request_, group));
    fence_ = group.config().fence();
    was_fenced_ = group.config().has_fence();
    if (was_fenced_) {
      plan_->report.add_notes("the group is fenced already, so no snapshot is taken first");
    } else if (const std::string down = FindUnhealthy(group);
               !down.empty() && !request_.no_snapshot()) {
      plan_->report.add_notes(
          fmt::format("it goes on even if the present state cannot be saved, as {}", down));
    }
    return true;
  });
}

Status RestoreRun::KeepPresentState() {
  Announce("Taking a snapshot of the present state");
  v1::TakeSnapshotRequest request;
  request.set_group(group_);
  request.set_name(WallClockText("before-restore-%Y%m%dT%H%M%E3SZ"));
  std::string why;
  for (int tries = 0; tries < kSnapshotTries && !caller_.gone(); ++tries) {
    std::this_thread::sleep_for(tries * 20ms);
    const StatusOr<v1::Snapshot> taken = caller_.take_snapshot(request);
    if (taken.ok() && taken->verdict() == v1::VERDICT_ACCEPTED) {
      plan_->report.set_previous(request.name());
      return OkStatus();
    }
    why = taken.ok() ? taken->detail() : Message(taken.status());
    if (!taken.ok()) break;
  }
  const Status down =
      Await([&](const Group& group) { return !FindUnhealthy(group).empty(); }, kFallLimit);
  if (absl::IsDeadlineExceeded(down)) {
    return Failure(
        "nothing was changed, as the present state could not be saved: {}; to go on without, pass "
        "--no-snapshot",
        why);
  }
  plan_->report.add_notes("the service was down, and its state could not be saved: " + why);
  return down;
}

Status RestoreRun::Replace() {
  fence_.set_snapshot(snapshot_.id());
  fence_.set_previous(plan_->report.previous());
  fence_.clear_failure();
  if (!was_fenced_) fence_.set_since(WallClockText("%Y-%m-%dT%H:%M:%SZ"));
  Announce("Fencing the group");
  RETURN_IF_ERROR(SetStage(v1::FENCE_STAGE_CLOSED));
  Announce("Loading the states");
  RETURN_IF_ERROR(Command(v1::RestoreOrder::STEP_LOAD));
  Announce("Letting the backends reach each other, and waiting until they are healthy");
  RETURN_IF_ERROR(SetStage(v1::FENCE_STAGE_PEERS_ONLY));
  RETURN_IF_ERROR(Command(v1::RestoreOrder::STEP_CONFIRM));
  RETURN_IF_ERROR(AwaitHealth());
  Announce("Lifting the fence");
  RETURN_IF_ERROR(runtime_.store_loop().Call(
      [&] { return runtime_.configuration.SetFence(group_, std::nullopt); }));
  // The restore is done. This only spares the caller's first request a refusal.
  AwaitStage(v1::FENCE_STAGE_UNSPECIFIED).IgnoreError();
  return OkStatus();
}

std::vector<uint64_t> RestoreRun::SendToAll(v1::RestoreOrder::Step step) {
  std::vector<uint64_t> ids;
  for (const auto& [name, target] : plan_->targets) {
    v1::RestoreOrder order;
    order.set_step(step);
    order.set_group(snapshot_.group());
    order.set_sid(snapshot_.sid());
    order.set_timeout_ns(health_timeout_.count());
    if (step == v1::RestoreOrder::STEP_COPY)
      order.mutable_items()->Add(target.items.begin(), target.items.end());
    ids.push_back(runtime_.restores.Send(group_, target.session, std::move(order),
                                         {name, snapshot_.id(), target.items.front().source()}));
  }
  return ids;
}

// The agents limit the time of each command. A failure waits for the other loads, since cancelling
// one could leave its service stopped.
Status RestoreRun::Command(v1::RestoreOrder::Step step) {
  const std::vector<uint64_t> ids = runtime_.loop.Call([&] { return SendToAll(step); });
  return Await([&](const Group&) -> StatusOr<bool> {
    bool all = true;
    Status first;
    for (const uint64_t id : ids) {
      const RestoreRelay::Sent& sent = *runtime_.restores.Find(id);
      all = all && sent.answer.has_value();
      if (sent.answer && !sent.answer->ok())
        first.Update(Failure("{}: {}", sent.backend, Message(*sent.answer)));
    }
    if (all || step != v1::RestoreOrder::STEP_LOAD) RETURN_IF_ERROR(first);
    return all;
  });
}

std::string RestoreRun::FindUnhealthy(const Group& group) const {
  for (const auto& [name, target] : plan_->targets) {
    if (const std::string health = group.pools().HealthOf(name); !health.empty())
      return fmt::format("{} is not healthy: {}", name, health);
  }
  return "";
}

// Each agent starts its checks afresh with each stage of the fence, so no result is from before.
Status RestoreRun::AwaitHealth() {
  std::string unhealthy;
  const Status status =
      Await([&](const Group& group) { return (unhealthy = FindUnhealthy(group)).empty(); },
            health_timeout_);
  return absl::IsDeadlineExceeded(status)
             ? Failure("after {}, {}", FormatDuration(health_timeout_), unhealthy)
             : status;
}

Status RestoreRun::SetStage(v1::FenceStage stage) {
  RETURN_IF_ERROR(Await([](const Group&) { return true; }));
  fence_.set_stage(stage);
  const Status saved = SaveFence();
  fence_set_ = fence_set_ || saved.ok();
  RETURN_IF_ERROR(saved);
  return AwaitStage(stage);
}

Status RestoreRun::AwaitStage(v1::FenceStage stage) {
  std::string late;
  const Status status = Await(
      [&](const Group& group) {
        return group.config().fence().stage() == stage && (late = group.FindLateMember()).empty();
      },
      kConfirmationLimit);
  return absl::IsDeadlineExceeded(status) ? Failure("{} did not confirm the fence", late) : status;
}

Status RestoreRun::SaveFence() {
  return runtime_.store_loop().Call(
      [&] { return runtime_.configuration.SetFence(group_, fence_); });
}

// If this controller no longer leads, it must write nothing, and the next one finds no reason.
Status RestoreRun::NoteFailure(const Status& failure) {
  spdlog::error("the restore of {} stopped: {}", snapshot_.id(), Message(failure));
  fence_.set_failure(Message(failure));
  if (runtime_.loop.Call([&] { return runtime_.driver.serving().ok(); })) SaveFence().IgnoreError();
  return Error(StatusCode::kAborted,
               "{}. Group {} stays fenced: run the same command again, or \"beaverctl unfence\"",
               Message(failure), Quoted(group_));
}

Status RestoreRun::Await(const Condition& condition, Nanos limit) {
  for (const auto start = SteadyClock::now();; std::this_thread::sleep_for(kRestorePoll)) {
    if (caller_.gone()) return Error(StatusCode::kCancelled, "the command was interrupted");
    ASSIGN_OR_RETURN(const bool done, runtime_.loop.Call([&]() -> StatusOr<bool> {
      RETURN_IF_ERROR(runtime_.driver.serving());
      ASSIGN_OR_RETURN(const Group* group, runtime_.driver.Settled().FindGroup("", group_));
      if (plan_) RETURN_IF_ERROR(plan_->CheckStillHolds(*group));
      return condition(*group);
    }));
    if (done) return OkStatus();
    if (SteadyClock::now() - start > limit) return Error(StatusCode::kDeadlineExceeded, "too late");
  }
}

void RestoreRun::Announce(const std::string& step) const {
  v1::RestoreEvent event;
  event.set_step(step);
  caller_.tell(event);
}

void RestoreRun::Report() const {
  v1::RestoreEvent event;
  *event.mutable_report() = plan_->report;
  caller_.tell(event);
}

}  // namespace beaver::controller
