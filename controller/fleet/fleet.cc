#include "controller/fleet/fleet.h"

#include <fmt/format.h>

#include "common/model/limits.h"

namespace beaver::controller {
namespace {

uint64_t StrayProbes(const v1::Report& report) {
  const auto counter = report.counters().find("probe_from_non_member");
  return counter == report.counters().end() ? 0 : counter->second;
}

IdRun IdsOf(const v1::RecordedState& state) {
  return {SnapshotId(state.first()), SnapshotId(state.last())};
}

}  // namespace

Status Fleet::Configure(const v1::Services& services) {
  std::vector<IdReservations::Entry> entries;
  for (const v1::Group& group : services.groups()) {
    ASSIGN_OR_RETURN(entries.emplace_back(), reservations_->OpenGroup(group.name()));
  }
  retiring_.Update(LiveBackends(), services);
  std::map<GroupId, Group> removed = std::exchange(groups_, {});
  std::map<std::string, GroupId> old_backend_groups = std::exchange(backend_groups_, {});
  for (int i = 0; i < services.groups_size(); ++i) {
    const GroupId id = entries[i].id;
    groups_.insert(removed.extract(id));
    Group& group = groups_.try_emplace(id, *reservations_, entries[i]).first->second;
    const std::vector<v1::Backend> retiring = retiring_.Of(services.groups(i).name());
    group.SetConfig(
        {services.groups(i), services.geneve_port(), services.clock_drift_ppm(), retiring});
    for (const v1::Backend& retiree : retiring) backend_groups_[retiree.name()] = id;
    stale_rosters_.insert(id);
    for (const v1::Backend& backend : group.config().backends()) {
      backend_groups_[backend.name()] = id;
    }
  }
  geneve_port_ = services.geneve_port();
  has_slb_limits_ = HasSlbLimits(services);
  stored_limiters_.clear();
  for (const v1::SlbLimiter& slb : services.slb_limiters()) stored_limiters_.insert(slb.name());

  for (auto& [id, group] : removed) {
    group.FailRequests(
        Error(StatusCode::kNotFound, "group {} has been removed", Quoted(group.config().name())));
  }
  for (const auto& [name, session] : slbs_) unassigned_.insert(session);
  for (const auto& [name, session] : backends_) {
    if (old_backend_groups.contains(name) && !backend_groups_.contains(name)) {
      unassigned_.insert(session);
    }
  }
  return OkStatus();
}

bool Fleet::MayHaveFlows(const Group& group, const std::string& backend) const {
  if (group.pools().StateOf(backend) != v1::POOL_STATE_OUT) return true;
  const Connected* connected = FindBackend(backend);
  return group.pools().KeepsConnections(backend) && connected != nullptr &&
         connected->report.connections() != 0;
}

// Only heartbeats can tell when a retiree has died.
std::vector<RetiringBackends::RetiringBackend> Fleet::LiveBackends() const {
  std::vector<RetiringBackends::RetiringBackend> alive;
  for (const auto& [id, group] : groups_) {
    for (const v1::Backend& backend : group.config().backends()) {
      const Connected* connected = FindBackend(backend.name());
      if (connected != nullptr && connected->member.sends_heartbeats &&
          MayHaveFlows(group, backend.name())) {
        alive.push_back({group.config().name(), backend});
      }
    }
  }
  return alive;
}

void Fleet::ExpireRetiring(ControllerTime now) {
  const auto group_of = [&](const RetiringBackends::RetiringBackend& retiree) -> Group& {
    return groups_.at(backend_groups_.at(retiree.backend.name()));
  };
  const auto fallen = [&](const RetiringBackends::RetiringBackend& retiree) {
    return !MayHaveFlows(group_of(retiree), retiree.backend.name());
  };
  for (const RetiringBackends::RetiringBackend& retiree : retiring_.Expire(now, fallen)) {
    const std::string& name = retiree.backend.name();
    group_of(retiree).RemoveRetired(name);
    stale_rosters_.insert(group_of(retiree).id());
    backend_groups_.erase(name);
    if (backends_.contains(name)) unassigned_.insert(backends_[name]);
  }
}

std::map<std::string, SessionId>& Fleet::SessionsOf(v1::Role role) {
  return role == v1::ROLE_SLB ? slbs_ : backends_;
}

const Fleet::Connected* Fleet::FindBackend(const std::string& name) const {
  const auto found = backends_.find(name);
  return found == backends_.end() ? nullptr : &sessions_.at(found->second);
}

Status Fleet::Join(SessionId session, const v1::Hello& hello) {
  ASSIGN_OR_RETURN(Member member, Member::From(session, hello));
  std::map<std::string, SessionId>& named = SessionsOf(member.role);
  if (const auto namesake = named.find(member.name); namesake != named.end()) {
    const Member& other = sessions_.at(namesake->second).member;
    if (other.incarnation != member.incarnation) {
      return Error(StatusCode::kAlreadyExists, "the name {} is in use by the daemon at {}",
                   Quoted(member.name), other.control.ToString());
    }
    Leave(other.session);  // It noticed the broken stream before we did.
  }
  for (const auto& [name, slb] : slbs_) {
    for (const IpAddress& address : member.data_addresses) {
      if (std::ranges::count(sessions_.at(slb).member.data_addresses, address) == 0) continue;
      return Error(StatusCode::kAlreadyExists, "the address {} is in use by the SLB {}",
                   address.ToString(), Quoted(name));
    }
  }
  if (!incarnations_.insert(member.incarnation).second) {
    return Error(StatusCode::kAlreadyExists, "another daemon has the same incarnation");
  }
  named[member.name] = session;
  unassigned_.insert(session);
  MarkRostersStale(member);
  sessions_[session] = {std::move(member)};
  return OkStatus();
}

Status Fleet::OnUpdate(SessionId session, const v1::MemberUpdate& update) {
  const auto found = sessions_.find(session);
  if (found == sessions_.end()) return Failure("a newer session has replaced this one");
  Connected& sender = found->second;
  if (update.has_hello()) return Invalid("a second hello");
  if (update.has_confirmation()) return OnConfirmation(sender, update.confirmation());
  if (update.has_report()) {
    constexpr int kStrayLasts = 3;
    const bool stray = sender.report.ByteSizeLong() != 0 &&
                       StrayProbes(update.report()) > StrayProbes(sender.report);
    sender.reports_with_stray_slb =
        stray ? kStrayLasts : std::max(sender.reports_with_stray_slb - 1, 0);
    sender.report = update.report();
  }
  if (update.has_shard()) sender.shard = update.shard();
  if (update.has_state()) OnState(sender.member.incarnation, update.state(), nullptr);
  if (RoundScheduler* scheduler = SchedulerOf(update.armed().group())) {
    scheduler->OnArmed(sender.member.incarnation, update.armed());
  }
  if (RoundScheduler* scheduler = SchedulerOf(update.preparing().group())) {
    scheduler->OnPreparing(sender.member.incarnation, SnapshotId(update.preparing().sid()));
  }
  return OkStatus();
}

bool Fleet::OnHeartbeat(SessionId session, const v1::Heartbeat& heartbeat, ControllerTime now) {
  const auto sender = sessions_.find(session);
  if (sender == sessions_.end() || sender->second.member.role != v1::ROLE_BACKEND) return false;
  const auto group = backend_groups_.find(sender->second.member.name);
  if (group == backend_groups_.end()) return false;
  return groups_.at(group->second).pools().OnHeartbeat(sender->second.member, heartbeat, now);
}

const Group* Fleet::GroupOf(SessionId session) const {
  const auto connected = sessions_.find(session);
  if (connected == sessions_.end() || connected->second.member.role != v1::ROLE_BACKEND)
    return nullptr;
  const auto group = backend_groups_.find(connected->second.member.name);
  return group == backend_groups_.end() ? nullptr : &groups_.at(group->second);
}

const v1::ShardReport* Fleet::ShardReportOf(const std::string& backend) const {
  const Connected* connected = FindBackend(backend);
  return connected == nullptr ? nullptr : &connected->shard;
}

RoundScheduler* Fleet::SchedulerOf(uint32_t group) {
  const auto found = groups_.find(GroupId(group));
  return found == groups_.end() ? nullptr : found->second.scheduler();
}

bool Fleet::WantsState(Incarnation backend, const v1::RecordedState& state) {
  RoundScheduler* scheduler = SchedulerOf(state.group());
  return scheduler != nullptr &&
         scheduler->Wants(backend, IdsOf(state).first, state.result().name());
}

void Fleet::OnState(Incarnation backend, const v1::RecordedState& state,
                    std::shared_ptr<StateFile> file) {
  if (RoundScheduler* scheduler = SchedulerOf(state.group())) {
    scheduler->OnState(backend, {IdsOf(state), state.result(), std::move(file), state.steps()});
  }
}

Status Fleet::OnConfirmation(Connected& sender, const v1::Confirmation& confirmation) {
  std::set<GroupId> confirmed_groups;
  for (const v1::Confirmation::Group& confirmed : confirmation.groups()) {
    const auto group = groups_.find(GroupId(confirmed.id()));
    if (group == groups_.end() || !confirmation.error().empty()) continue;
    const auto own = backend_groups_.find(sender.member.name);
    const bool in_group = own != backend_groups_.end() && own->second == group->first;
    if (sender.member.role == v1::ROLE_BACKEND && !in_group) continue;
    if (SnapshotId(confirmed.sid()) >
        std::max(IdAllocator::kHighestBelievable, group->second.last_id())) {
      return Invalid("snapshot id {} is too high to be real", confirmed.sid());
    }
    group->second.OnConfirmed(sender.member.session, confirmed);
    confirmed_groups.insert(group->first);
  }
  if (confirmed_groups != sender.confirmed_groups || confirmation.error() != sender.error) {
    sender.confirmed_groups = std::move(confirmed_groups);
    sender.error = confirmation.error();
    if (grace_end_ && sender.member.role == v1::ROLE_BACKEND) {
      heard_backends_.insert(sender.member.name);
    }
    MarkRostersStale(sender.member);
  }
  return OkStatus();
}

bool Fleet::Leave(SessionId session) {
  const auto gone = sessions_.extract(session);
  if (!gone) return false;
  const Member& member = gone.mapped().member;
  SessionsOf(member.role).erase(member.name);
  incarnations_.erase(member.incarnation);
  unassigned_.erase(session);
  MarkRostersStale(member);
  return true;
}

bool Fleet::HasBackend(const std::string& name, Incarnation incarnation) const {
  const Connected* backend = FindBackend(name);
  return backend != nullptr && backend->member.incarnation == incarnation;
}

std::map<std::string, Incarnation> Fleet::ConnectedLimiters() const {
  std::map<std::string, Incarnation> limiters;
  for (const auto& [name, session] : slbs_) {
    const Member& slb = sessions_.at(session).member;
    if (has_slb_limits_ && slb.knows_limits) limiters[name] = slb.incarnation;
  }
  return limiters;
}

bool Fleet::SeesStraySlb() const {
  return std::ranges::any_of(
      sessions_, [](const auto& entry) { return entry.second.reports_with_stray_slb > 0; });
}

void Fleet::MarkRostersStale(const Member& changed) {
  if (changed.role == v1::ROLE_SLB) {
    for (const auto& [id, group] : groups_) stale_rosters_.insert(id);
  } else if (const auto group = backend_groups_.find(changed.name);
             group != backend_groups_.end()) {
    stale_rosters_.insert(group->second);
  }
}

// A backend joins only once it has confirmed a plan, so that nobody sends to it before it can
// unwrap.
Roster Fleet::RosterOf(const Group& group) const {
  Roster roster;
  for (const auto& [name, session] : slbs_) {
    const Connected& slb = sessions_.at(session);
    if (slb.error.empty()) roster.slbs.push_back(slb.member);
  }
  roster.awaiting_slbs = grace_end_ && roster.slbs.empty();
  for (const v1::Backend* configured : group.AllBackends()) {
    const std::string& name = configured->name();
    const Connected* backend = FindBackend(name);
    if (backend != nullptr && backend->confirmed_groups.contains(group.id())) {
      roster.backends.push_back(backend->member);
      continue;
    }
    roster.absent.insert(name);
    if (grace_end_ && !heard_backends_.contains(name)) roster.awaited.insert(name);
  }
  return roster;
}

std::optional<DatagramDrop> Fleet::OnDatagram(const Datagram& datagram, const Timing& timing) {
  if (TimesOf(datagram) == nullptr && !std::holds_alternative<Fin>(datagram.body) &&
      !std::holds_alternative<Durable>(datagram.body)) {
    return DatagramDrop::kUnexpectedType;
  }
  if (!incarnations_.contains(datagram.member)) return DatagramDrop::kWrongIncarnation;
  const auto group = groups_.find(datagram.group);
  if (group == groups_.end()) return DatagramDrop::kUnknownGroup;
  return group->second.OnDatagram(datagram, timing);
}

StatusOr<Group*> Fleet::FindGroup(const std::string& vip, const std::string& name) {
  ASSIGN_OR_RETURN(const Group* group, std::as_const(*this).FindGroup(vip, name));
  return &groups_.at(group->id());
}

StatusOr<const Group*> Fleet::FindGroup(const std::string& vip, const std::string& name) const {
  if (vip.empty() && name.empty()) return Invalid("name a VIP or a group");
  std::string canonical;
  if (!vip.empty()) {
    ASSIGN_OR_RETURN(const IpAddress address, IpAddress::Parse(vip));
    canonical = address.ToString();
  }
  for (const auto& [id, group] : groups_) {
    if (group.config().name() == name) return &group;
    for (const v1::Service& service : group.config().services()) {
      if (service.vip() == canonical) return &group;
    }
  }
  return Error(StatusCode::kNotFound, "no group {}; \"beaverctl status\" lists them",
               vip.empty() ? "is named " + Quoted(name) : "has the VIP " + canonical);
}

void Fleet::EndEcho(const Endpoint& echo) {
  for (auto& [id, group] : groups_) {
    if (group.echo() == echo) group.SetEcho(std::nullopt);
  }
}

void Fleet::FailRequests(const Status& why) {
  for (auto& [id, group] : groups_) group.FailRequests(why);
}

Fleet::Decisions Fleet::Poll(ControllerTime now) {
  const bool grace_ends = grace_end_ && now >= *grace_end_;
  if (grace_ends) {
    grace_end_.reset();
    heard_backends_.clear();
  }
  ExpireRetiring(now);
  Decisions decisions{
      .next_poll = std::min(grace_end_.value_or(ControllerTime::max()), retiring_.NextExpiry())};
  std::map<GroupId, Group::Replan> replanned;
  for (auto& [id, group] : groups_) {
    if (grace_ends || stale_rosters_.contains(id)) group.SetRoster(RosterOf(group));
    if (const auto replan = group.Poll(now, decisions); replan != Group::Replan::kNobody)
      replanned[id] = replan;
    decisions.next_poll = std::min(decisions.next_poll, group.NextPoll());
  }
  stale_rosters_.clear();
  if (!replanned.empty() || !unassigned_.empty()) Assign(replanned, decisions);
  return decisions;
}

void Fleet::Assign(const std::map<GroupId, Group::Replan>& replanned, Decisions& decisions) {
  // Members with the same view share one message. No key means every group, and id zero none.
  std::map<std::optional<GroupId>, std::shared_ptr<v1::Instruction>> views;
  for (const auto& [session, connected] : sessions_) {
    std::optional<GroupId> view;
    if (connected.member.role == v1::ROLE_BACKEND) {
      const auto own = backend_groups_.find(connected.member.name);
      view = own == backend_groups_.end() ? GroupId() : own->second;
    }
    const bool changed =
        view ? replanned.contains(*view) && replanned.at(*view) == Group::Replan::kEveryone
             : !replanned.empty();
    if (!changed && !unassigned_.contains(session)) continue;

    std::shared_ptr<v1::Instruction>& instruction = views[view];
    if (!instruction) {
      instruction = std::make_shared<v1::Instruction>();
      v1::Assignment* assignment = instruction->mutable_assignment();
      assignment->set_geneve_port(geneve_port_);
      assignment->set_takes_steps(true);
      if (!view) {
        std::set<std::string> limiters = stored_limiters_;
        for (const auto& [name, incarnation] : ConnectedLimiters()) limiters.insert(name);
        assignment->mutable_slb_limiters()->Add(limiters.begin(), limiters.end());
      }
      for (const auto& [id, group] : groups_) {
        if (!view || id == *view) *assignment->add_groups() = group.Plan(connected.member.role);
      }
    }
    decisions.instructions.emplace_back(session, instruction);
  }
  unassigned_.clear();
  // SLBs first: traffic waits for them, and there may be a thousand backends to write to.
  std::stable_partition(
      decisions.instructions.begin(), decisions.instructions.end(), [&](const auto& instruction) {
        const auto connected = sessions_.find(instruction.first);
        return connected != sessions_.end() && connected->second.member.role == v1::ROLE_SLB;
      });
}

}  // namespace beaver::controller
