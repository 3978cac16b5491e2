#include "controller/fleet/group.h"

#include <fmt/format.h>

#include <algorithm>

#include "common/check.h"
#include "controller/rounds/recorder_choice.h"

namespace beaver::controller {
namespace {

constexpr Nanos kGenerationRetry = 1s;
constexpr Nanos kWatchRetry = 100ms;
// Between the ids of a watch this slow, shipping makes cuts of its own.
constexpr Nanos kSlowWatch = 50ms;
constexpr uint64_t kIdsWhileArming = 100;
constexpr uint64_t kIdsWhilePreparing = 120'000;  // Ten minutes' worth.

// Weights and drains concern the pool alone, so they need no new generation.
std::string WithoutWeights(v1::Group group) {
  for (v1::Backend& backend : *group.mutable_backends()) {
    backend.clear_weight();
    backend.clear_drained();
  }
  return group.SerializeAsString();
}

}  // namespace

void Group::SetConfig(Config config) {
  if (WithoutWeights(config.group) != WithoutWeights(config_.group) ||
      config.geneve_port != config_.geneve_port || config.drift_ppm != config_.drift_ppm ||
      config.retiring.size() != config_.retiring.size()) {
    generation_over_ = true;
  }
  config_ = std::move(config);
  pools_.SetConfig(config_.group, config_.retiring);
}

void Group::RemoveRetired(const std::string& name) {
  std::erase_if(config_.retiring,
                [&](const v1::Backend& retiree) { return retiree.name() == name; });
  pools_.SetConfig(config_.group, config_.retiring);
  generation_over_ = true;
}

std::vector<const v1::Backend*> Group::AllBackends() const {
  std::vector<const v1::Backend*> all;
  for (const v1::Backend& backend : config().backends()) all.push_back(&backend);
  for (const v1::Backend& retiree : config_.retiring) all.push_back(&retiree);
  return all;
}

void Group::SetRoster(Roster roster) {
  if (roster != roster_) slbs_changed_ = slbs_untold_ = true;
  if (std::tie(roster.backends, roster.absent, roster.awaited) !=
      std::tie(roster_.backends, roster_.absent, roster_.awaited))
    generation_over_ = true;
  roster_ = std::move(roster);
  pools_.SetRoster(roster_);
}

void Group::SetEcho(std::optional<Endpoint> echo) {
  if (echo != echo_) generation_over_ = true;
  echo_ = echo;
}

bool Group::GiveUpIdsThrough(SnapshotId sid) {
  if (sid > ids_.last()) {
    ids_.SkipPast(sid);
    generation_over_ = true;
  }
  return sid <= ids_.reserved();
}

void Group::OnConfirmed(SessionId member, const v1::Confirmation::Group& confirmed) {
  // The member is ahead of us: our store was restored, or it comes from another group.
  GiveUpIdsThrough(SnapshotId(confirmed.sid()));
  if (Generation(confirmed.generation()) == generation()) {
    confirmed_[member] = confirmed;
  }
}

std::optional<DatagramDrop> Group::OnDatagram(const Datagram& datagram, const Timing& timing) {
  if (datagram.generation != generation()) return DatagramDrop::kWrongGeneration;
  if (const Receipt* times = TimesOf(datagram)) {
    timekeeper_.OnAnswer(datagram.member, *times, timing);
  }
  if (std::holds_alternative<Durable>(datagram.body)) {
    standby_.OnDurable(datagram, timing.arrival.time);
    return std::nullopt;
  }
  if (scheduler_) scheduler_->OnDatagram(datagram, timing);
  shipping_.OnDatagram(datagram, timing);
  return std::nullopt;
}

Status Group::Submit(Request request) {
  const auto watch = std::ranges::find(requests_, true, &Request::watch);
  if (request.watch && watch != requests_.end()) {
    return Error(StatusCode::kAlreadyExists, "group {} is being watched already; follow that watch",
                 Quoted(config().name()));
  }
  if (request.watch) watch_resumes_ = {};
  request.on_verdicts = [this, pass_on = std::move(request.on_verdicts)](
                            const std::shared_ptr<const JudgedRun>& verdicts) {
    if (Ships()) shipping_.OnVerdicts(*verdicts);
    pass_on(verdicts);
  };
  requests_.insert(watch, std::move(request));
  return OkStatus();
}

void Group::StopWatch() {
  if (!requests_.empty() && requests_.back().watch) requests_.back().end = {};
}

void Group::FailRequests(const Status& why) {
  scheduler_.reset();
  for (const Request& request : std::exchange(requests_, {})) request.on_end(why);
}

Group::Replan Group::Poll(ControllerTime now, Outbox& out) {
  CheckReservation();
  FollowSlbs();
  if (scheduler_ && generation_over_) scheduler_->Interrupt(roster_);
  if (scheduler_) AdvanceRounds(now, out);
  FollowSlbs();
  if (generation_over_ || (!generation_error_.ok() && now >= next_generation_try_)) {
    OpenGeneration(now);
  }
  ServeRequests(now, out);
  Ship(now, out);
  standby_.Poll(now, out);
  const bool pool_changed = pools_.Poll(now);
  if (std::exchange(plan_changed_, false)) return Replan::kEveryone;
  return pool_changed ? Replan::kSlbs : Replan::kNobody;
}

// A new generation would disarm the recorders, so meanwhile backends learn of the SLBs in this one.
void Group::FollowSlbs() {
  if (!slbs_changed_) return;
  if (!scheduler_ || !scheduler_->Outlasts(roster_.slbs)) {
    generation_over_ = true;
  } else if (scheduler_->OnlyCollects() && std::exchange(slbs_untold_, false)) {
    plan_changed_ = true;
  }
}

ControllerTime Group::NextPoll() const {
  ControllerTime next = std::min({pools_.NextPoll(), shipping_.NextPoll(), standby_.NextPoll()});
  if (scheduler_) next = std::min(next, scheduler_->NextPoll());
  if (!generation_error_.ok()) next = std::min(next, next_generation_try_);
  for (const Request& request : requests_) {
    if (IsServing(request)) continue;
    next = std::min(next, request.end);
    if (!request.watch) next = std::min(next, request.deadline);
    if (request.watch && !scheduler_ && !SnapshotWaiting()) next = std::min(next, watch_resumes_);
  }
  return next;
}

// With no id to be had, members still get their plan, since traffic must not depend on the store.
void Group::OpenGeneration(ControllerTime now) {
  const StatusOr<IdRun> opening = TakeIds(1);
  params_ = {id_, config().name(), Generation(opening.value_or(IdRun()).first.value()),
             Nanos(config().tau_min_ns()), config_.drift_ppm};
  shipping_.Stop();
  standby_.Reset(params_, config(), roster_, now);
  timekeeper_ = Timekeeper(params_, roster_.slbs);
  generation_error_ = ids_.reserving() ? OkStatus() : opening.status();
  next_generation_try_ = now + kGenerationRetry;
  confirmed_.clear();
  kernel_muted_ = Ships();
  generation_over_ = slbs_changed_ = slbs_untold_ = false;
  plan_changed_ = true;
}

void Group::AdvanceRounds(ControllerTime now, Outbox& out) {
  Request& request = scheduler_->request();
  if (request.watch && SnapshotWaiting()) scheduler_->Close();
  scheduler_->Poll(
      now,
      [this](uint64_t count) {
        ids_.SkipPast(SnapshotId(last_ordered_.value() - 1));
        return TakeConfirmedIds(count);
      },
      out);
  if (!scheduler_->Over()) return;
  scheduler_->Disarm(out);
  // If no id can be had for the rejection, the next try at serving the request says why.
  if (scheduler_->failure()) RejectOne(request, *scheduler_->failure(), now).IgnoreError();
  if (request.watch) {
    request.deadline = now + Request::kDefaultTimeout;
    request.prepared = 0ns;
    // The watch keeps its pace from one scheduler to the next.
    watch_resumes_ = std::max(watch_resumes_, scheduler_->next_due());
  }
  scheduler_.reset();
}

std::optional<IdRun> Group::TakeConfirmedIds(uint64_t count) {
  if (FindUnconfirmed(SnapshotId(ids_.last().value() + count)) != nullptr) return std::nullopt;
  const StatusOr<IdRun> ids = TakeIds(count);
  return ids.ok() ? std::optional(*ids) : std::nullopt;
}

Nanos Group::CutInterval() const {
  const Nanos stated(config().pairing().cut_interval_ns());
  return stated == 0ns ? kDefaultCutInterval : stated;
}

// Returns the request's first id. Shipping uses those below it while the recorders are armed.
SnapshotId Group::MakeRoomForShipping(Participants& participants, const Request& request) const {
  participants.gives_way = request.watch && request.period >= kSlowWatch;
  if (request.watch && !participants.gives_way)
    participants.log_stride = CutInterval() / request.period;
  const bool may_prepare =
      std::ranges::any_of(participants.roster.backends, [](const Member& backend) {
        return std::ranges::any_of(
            backend.recorders, [](const auto& recorder) { return recorder.second.holds_packets; });
      });
  return SnapshotId(ids_.last().value() + (may_prepare ? kIdsWhilePreparing : kIdsWhileArming));
}

// While a change of SLBs waits for a snapshot, the generation's roster is out of date.
void Group::Ship(ControllerTime now, Outbox& out) {
  if (!Ships()) return;
  if (slbs_changed_) return shipping_.Stop();
  const bool has_room = !scheduler_ || scheduler_->LeavesRoomFor(ids_.last().Next());
  const RoundScheduler::IdSource take =
      has_room ? std::bind_front(&Group::TakeConfirmedIds, this) : RoundScheduler::IdSource();
  shipping_.Poll(now, take, out);
  if (!has_room || !shipping_.MayStart(now) || !CheckRoundsPossible().ok() || FindObstacle(false))
    return;
  shipping_.Start(params_, roster_, CutInterval(), timekeeper_, now, out);
  shipping_.Poll(now, take, out);
}

void Group::ServeRequests(ControllerTime now, Outbox& out) {
  for (auto request = requests_.begin(); request != requests_.end();) {
    const auto finished = [&] {
      return !IsServing(*request) && (request->remaining == 0 || now >= request->end);
    };
    const Status status =
        IsServing(*request) || finished() ? OkStatus() : Serve(*request, now, out);
    if (status.ok() && !finished()) {
      ++request;
      continue;
    }
    if (request->on_prepared) request->on_prepared(request->prepared);
    request->on_end(status);
    request = requests_.erase(request);
  }
}

// Starts a scheduler for the request, rejects one of its ids, or leaves it to wait.
Status Group::Serve(Request& request, ControllerTime now, Outbox& out) {
  if (request.watch && (scheduler_ || SnapshotWaiting() || now < watch_resumes_)) return OkStatus();
  // An answer names its order by the id, so no two schedulers may start with the same one.
  if (!scheduler_ && last_ordered_ > ids_.last()) {
    ids_.SkipPast(SnapshotId(last_ordered_.value() - 1));
    RETURN_IF_ERROR(TakeIds(1).status());
  }
  const bool expired = now >= request.deadline;
  const std::optional<Obstacle> obstacle =
      scheduler_ ? std::nullopt : FindObstacle(request.allow_partial);
  if (expired && !obstacle && !request.watch) {
    return Error(StatusCode::kDeadlineExceeded,
                 "the timeout passed before a round of group {} could start",
                 Quoted(config().name()));
  }
  if (scheduler_) return OkStatus();
  RETURN_IF_ERROR(CheckSnapshotsPossible());
  if (obstacle && (expired || !obstacle->worth_waiting)) {
    return RejectOne(request, obstacle->rejection, now);
  }
  if (obstacle) {
    if (request.watch) watch_resumes_ = now + 1ms;
    return OkStatus();
  }
  const StatedRecorders stated = StatedIn(config(), AllBackends());
  ASSIGN_OR_RETURN(const std::optional<Rejection> missing,
                   FindMissingRecorder(request, stated, roster_));
  if (missing) return RejectOne(request, *missing, now);
  auto participants =
      std::make_shared<Participants>(Participants{params_, request.mode, roster_, kernel_muted_});
  KeepWantedRecorders(request, participants->roster);
  participants->warnings = DescribeUnevenRecorders(stated, participants->roster);
  kernel_muted_ = kernel_muted_ || (request.watch && request.recorders);
  BEAVER_CHECK(last_ordered_ <= ids_.last() && generation() != Generation());
  last_ordered_ = Ships() ? MakeRoomForShipping(*participants, request) : ids_.last().Next();
  scheduler_.emplace(request, std::move(participants), timekeeper_, last_ordered_, now, out);
  AdvanceRounds(now, out);
  return OkStatus();
}

Status Group::RejectOne(Request& request, Rejection why, ControllerTime now) {
  if (request.watch) watch_resumes_ = now + std::max(request.period, kWatchRetry);
  ASSIGN_OR_RETURN(const IdRun ids, TakeIds(1));
  --request.remaining;
  const Evidence none{std::make_shared<Participants>(Participants{params_, request.mode}), ids, now,
                      now};
  request.on_verdicts(std::make_shared<JudgedRun>(none, std::move(why)));
  return OkStatus();
}

Status Group::CheckSnapshotsPossible() const {
  if (!AppliesLog(config().site().stage())) return CheckRoundsPossible();
  return Failure("group {} {}, so take snapshots at the primary", Quoted(config().name()),
                 DescribeStage(config().site().stage()));
}

Status Group::CheckRoundsPossible() const {
  if (config().has_fence()) {
    return Failure("group {} is fenced, as its state may be a mix of old and new",
                   Quoted(config().name()));
  }
  if (roster_.slbs.size() > 1 && config().tau_min_ns() == 0) {
    return Failure("group {} has {} SLBs, so it needs a tau_min in the services file",
                   Quoted(config().name()), roster_.slbs.size());
  }
  return generation_error_;
}

std::optional<Group::Obstacle> Group::FindObstacle(bool allow_partial) const {
  if (AwaitsIds()) {
    return Obstacle{{v1::REASON_MEMBERSHIP_CHANGED, "", "the controller is still reserving ids"},
                    true};
  }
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
  const Member* member = FindUnconfirmed(ids_.last().Next());
  if (member == nullptr) return std::nullopt;
  return Obstacle{{v1::REASON_MEMBERSHIP_CHANGED, member->name,
                   fmt::format("{} has not confirmed generation {} and its ids", member->name,
                               generation().value())},
                  true};
}

// An SLB of an earlier release names no revision.
bool Group::IsCurrent(SessionId slb) const {
  const auto confirmed = confirmed_.find(slb);
  return confirmed != confirmed_.end() && (confirmed->second.pool_revision() == pools_.revision() ||
                                           confirmed->second.pool_revision() == 0);
}

// With no id for a new generation, a confirmation could be that of an earlier plan.
std::string Group::FindLateMember() const {
  if (generation_over_ || slbs_changed_ || generation() == Generation())
    return "the controller, which lacks ids,";
  const Member* member = FindUnconfirmed(SnapshotId());
  return member == nullptr ? "" : member->name;
}

const Member* Group::FindUnconfirmed(SnapshotId through) const {
  for (const auto* members : {&roster_.slbs, &roster_.backends}) {
    for (const Member& member : *members) {
      const auto confirmed = confirmed_.find(member.session);
      if (confirmed == confirmed_.end() || SnapshotId(confirmed->second.reserved()) < through)
        return &member;
    }
  }
  return nullptr;
}

void Group::CheckReservation() {
  const bool awaited = AwaitsIds();
  const SnapshotId reserved = ids_.reserved();
  ids_.ReserveAhead().IgnoreError();  // Whoever lacks an id hears of it.
  if (ids_.reserved() != reserved) plan_changed_ = true;
  if (awaited && !ids_.reserving()) generation_over_ = true;
}

StatusOr<IdRun> Group::TakeIds(uint64_t count) {
  const SnapshotId reserved = ids_.reserved();
  StatusOr<IdRun> ids = ids_.Take(count);
  if (ids_.reserved() != reserved) plan_changed_ = true;
  return ids;
}

v1::GroupPlan Group::Plan(v1::Role reader) const {
  v1::GroupPlan plan;
  plan.set_id(id_.value());
  plan.set_name(config().name());
  plan.set_generation(generation().value());
  plan.set_reserved(ids_.reserved().value());
  *plan.mutable_services() = config().services();
  if (echo_) {
    plan.set_echo(echo_->ToString());
    v1::Service& service = *plan.add_services();
    service.set_vip(echo_->address.ToString());
    service.set_protocol(v1::PROTOCOL_UDP);
    service.set_port(echo_->port);
  }
  plan.set_fence(FenceWith(config().fence().stage(), config().site().stage()));
  if (config().has_pairing()) *plan.mutable_pairing() = config().pairing();
  if (config().has_site()) *plan.mutable_site() = config().site();
  plan.set_fence_changed_ns(config().fence_changed_ns());
  *plan.mutable_limits() = config().limits();
  plan.set_limit_interval_ns(config().limit_interval_ns());
  *plan.mutable_ignore() = config().ignore();
  *plan.mutable_health() = config().health();
  if (config().has_outbound()) *plan.mutable_outbound() = config().outbound();
  for (const Member& slb : roster_.slbs) {
    for (const IpAddress& address : slb.data_addresses) plan.add_slb_addresses(address.ToString());
  }
  std::map<std::string_view, bool> answers_probes;
  for (const Member& backend : roster_.backends)
    answers_probes[backend.name] = backend.knows_probes;
  for (const v1::Backend* backend : AllBackends()) {
    v1::BackendPlan& entry = *plan.add_backends();
    if (const auto known = answers_probes.find(backend->name()); known != answers_probes.end())
      entry.set_answers_probes(known->second);
    *entry.mutable_backend() = *backend;
    entry.set_retiring(plan.backends_size() > config().backends_size());
    entry.set_presence(roster_.absent.contains(backend->name()) ? v1::PRESENCE_ABSENT
                                                                : v1::PRESENCE_MEMBER);
  }
  pools_.FillIn(plan, reader);
  return plan;
}

}  // namespace beaver::controller
