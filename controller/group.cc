#include "controller/group.h"

#include <fmt/format.h>

#include "proto/names.h"

namespace beaver::controller {
namespace {

constexpr Nanos kGenerationRetry = 1s;

// "bank" chooses all of that program's processes: bank.0, bank.1 and so on.
Status KeepRecorders(const std::set<std::string>& chosen, Roster& roster) {
  std::set<std::string> known;
  for (Member& backend : roster.backends) {
    std::erase_if(backend.recorders, [&](const auto& recorder) {
      const std::string name = recorder.first.substr(0, recorder.first.find('.'));
      known.insert(name);
      return !chosen.contains(name);
    });
  }
  for (const std::string& name : chosen) {
    if (known.contains(name)) continue;
    return Error(StatusCode::kNotFound, "no backend has a recorder {}; they have: {}", Quoted(name),
                 fmt::join(known, ", "));
  }
  return OkStatus();
}

}  // namespace

void Group::SetConfig(Config config) {
  if (config.group.SerializeAsString() != config_.group.SerializeAsString() ||
      config.geneve_port != config_.geneve_port || config.drift_ppm != config_.drift_ppm) {
    generation_over_ = true;
  }
  config_ = std::move(config);
}

void Group::SetRoster(Roster roster) {
  if (roster != roster_) generation_over_ = true;
  roster_ = std::move(roster);
}

void Group::OnConfirmed(SessionId member, const v1::Confirmation::Group& confirmed) {
  // The member is ahead of us: our store was restored, or it comes from another group.
  if (const SnapshotId sid(confirmed.sid()); sid > ids_.last()) {
    ids_.SkipPast(sid);
    generation_over_ = true;
  }
  if (Generation(confirmed.generation()) == generation_) {
    confirmed_[member] = SnapshotId(confirmed.reserved());
  }
}

std::optional<DatagramDrop> Group::OnDatagram(const Datagram& datagram, ControllerTime now) {
  if (datagram.generation != generation_) return DatagramDrop::kWrongGeneration;
  if (!running_) return std::nullopt;  // A repeat of an answer that we have.
  if (const auto* ack = std::get_if<Ack>(&datagram.body)) {
    running_->round.OnAck(datagram.member, datagram.ids, *ack, now);
  } else if (const auto* fin = std::get_if<Fin>(&datagram.body)) {
    running_->round.OnFin(datagram.member, datagram.ids, *fin, now);
  }
  return std::nullopt;
}

void Group::FailRequests(const Status& why) {
  if (running_) running_->request.done(why);
  running_.reset();
  for (const SnapshotRequest& request : std::exchange(requests_, {})) request.done(why);
}

bool Group::Poll(ControllerTime now, Outbox& out) {
  if (running_ && generation_over_) running_->round.Interrupt(roster_);
  if (running_ && running_->round.Over(now)) EndRound(now, out);
  if (generation_over_ || (!generation_error_.ok() && now >= next_generation_try_)) {
    OpenGeneration(now);
  }
  ServeRequests(now, out);
  if (running_) running_->round.Poll(now, out);
  return std::exchange(plan_changed_, false);
}

ControllerTime Group::NextPoll() const {
  ControllerTime next = running_ ? running_->round.NextPoll() : ControllerTime::max();
  if (!generation_error_.ok()) next = std::min(next, next_generation_try_);
  for (const SnapshotRequest& request : requests_) next = std::min(next, request.deadline);
  return next;
}

// With no id to be had, members still get their plan, since traffic must not depend on the store.
void Group::OpenGeneration(ControllerTime now) {
  const StatusOr<SnapshotId> opening = TakeId();
  generation_ = Generation(opening.value_or(SnapshotId()).value());
  generation_error_ = opening.status();
  next_generation_try_ = now + kGenerationRetry;
  confirmed_.clear();
  generation_over_ = false;
  plan_changed_ = true;
}

void Group::EndRound(ControllerTime now, Outbox& out) {
  Running ended = *std::move(running_);
  running_.reset();
  ended.request.done(Labelled(ended.round.Finish(now, out), ended.round.id()));
}

void Group::ServeRequests(ControllerTime now, Outbox& out) {
  for (SnapshotRequest& request : std::exchange(requests_, {})) {
    if (!Serve(request, now, out)) requests_.push_back(std::move(request));
  }
}

// Returns false if the request has to wait.
bool Group::Serve(SnapshotRequest& request, ControllerTime now, Outbox& out) {
  const bool expired = now >= request.deadline;
  if (running_ && !expired) return false;
  const std::optional<Obstacle> obstacle = FindObstacle(request.allow_partial);
  Status status = CheckSnapshotsPossible();
  if (status.ok() && obstacle && obstacle->worth_waiting && !expired) return false;
  if (status.ok() && !obstacle && expired) {
    status =
        Error(StatusCode::kDeadlineExceeded,
              "the timeout passed before a round of group {} could start", Quoted(config().name()));
  }
  Roster participants = roster_;
  if (status.ok() && !obstacle && request.recorders)
    status = KeepRecorders(*request.recorders, participants);
  const StatusOr<SnapshotId> id = status.ok() ? TakeId() : status;
  if (!id.ok()) {
    request.done(id.status());
  } else if (obstacle) {
    Outcome outcome;
    SetVerdict(obstacle->rejection, outcome.snapshot);
    request.done(Labelled(std::move(outcome), *id));
  } else {
    const Round::Terms terms{id_,
                             generation_,
                             *id,
                             Nanos(config().tau_min_ns()),
                             config_.drift_ppm,
                             request.deadline,
                             request.collect_timeout};
    running_.emplace(Running{std::move(request), Round(terms, participants, now, out)});
  }
  return true;
}

Status Group::CheckSnapshotsPossible() const {
  if (roster_.slbs.size() > 1 && config().tau_min_ns() == 0) {
    return Failure("group {} has {} SLBs, so it needs a tau_min in the services file",
                   Quoted(config().name()), roster_.slbs.size());
  }
  return generation_error_;
}

std::optional<Group::Obstacle> Group::FindObstacle(bool allow_partial) const {
  if (roster_.slbs.empty()) {
    return Obstacle{{v1::REASON_SLB_MISSING, "", "no SLB is connected"}, roster_.awaiting_slbs};
  }
  // A backend that has not had time to reconnect is not yet known to be out, even for a partial
  // one.
  if (!roster_.absent.empty() && (!allow_partial || !roster_.awaited.empty())) {
    const std::string& name = *roster_.absent.begin();
    const size_t others = roster_.absent.size() - 1;
    return Obstacle{{v1::REASON_BACKEND_MISSING, name,
                     fmt::format("{} is out of the membership{}", name,
                                 others == 0 ? "" : fmt::format(", with {} more", others))},
                    allow_partial || roster_.awaited == roster_.absent};
  }
  if (roster_.backends.empty()) {
    return Obstacle{{v1::REASON_BACKEND_MISSING, "", "the group has no backend that is up"}};
  }
  for (const auto* members : {&roster_.slbs, &roster_.backends}) {
    for (const Member& member : *members) {
      const auto confirmed = confirmed_.find(member.session);
      if (confirmed != confirmed_.end() && confirmed->second > ids_.last()) continue;
      return Obstacle{{v1::REASON_MEMBERSHIP_CHANGED, member.name,
                       fmt::format("{} has not confirmed generation {} and its ids", member.name,
                                   generation_.value())},
                      true};
    }
  }
  return std::nullopt;
}

StatusOr<SnapshotId> Group::TakeId() {
  const SnapshotId reserved = ids_.reserved();
  StatusOr<SnapshotId> id = ids_.Take();
  if (ids_.reserved() != reserved) plan_changed_ = true;
  return id;
}

Outcome Group::Labelled(Outcome outcome, SnapshotId id) const {
  v1::Snapshot& snapshot = outcome.snapshot;
  snapshot.set_id(SnapshotLabel(config().name(), id.value()));
  snapshot.set_group(config().name());
  snapshot.set_sid(id.value());
  snapshot.set_generation(generation_.value());
  snapshot.set_tau_min_ns(config().tau_min_ns());
  snapshot.set_switch_mode(v1::SWITCH_MODE_IMMEDIATE);
  snapshot.set_timestamps(v1::TIMESTAMPS_CLOCK);
  if (snapshot.reason() != v1::REASON_BACKEND_MISSING) {
    for (const std::string& name : roster_.absent) snapshot.add_left_out(name);
  }
  return outcome;
}

v1::GroupPlan Group::Plan() const {
  v1::GroupPlan plan;
  plan.set_id(id_.value());
  plan.set_name(config().name());
  plan.set_generation(generation_.value());
  plan.set_reserved(ids_.reserved().value());
  *plan.mutable_services() = config().services();
  *plan.mutable_ignore() = config().ignore();
  for (const Member& slb : roster_.slbs) plan.add_slb_addresses(slb.data_address.ToString());
  for (const v1::Backend& backend : config().backends()) {
    v1::BackendPlan& entry = *plan.add_backends();
    *entry.mutable_backend() = backend;
    if (roster_.awaited.contains(backend.name())) continue;
    entry.set_presence(roster_.absent.contains(backend.name()) ? v1::PRESENCE_ABSENT
                                                               : v1::PRESENCE_MEMBER);
  }
  return plan;
}

}  // namespace beaver::controller
