#include "controller/fleet/restore_plan.h"

#include "common/text.h"

namespace beaver::controller {
namespace {

// Counts of traffic describe a service, and are no part of it.
bool IsServiceState(const v1::RecorderResult& result) {
  return !result.sha256().empty() || result.has_counters();
}

Status CheckMembers(const Group& group) {
  if (const auto& absent = group.roster().absent; !absent.empty()) {
    return Failure(
        "{} cannot be fenced, as its agent is not in the membership; start it, or take the backend "
        "out of the services file",
        *absent.begin());
  }
  for (const Member& backend : group.roster().backends) {
    if (!backend.knows_fences)
      return Failure("the agent on {} is too old to restore or to be fenced; upgrade it",
                     backend.name);
  }
  return OkStatus();
}

Status CheckMap(const v1::Snapshot& snapshot, const v1::RestoreRequest& request) {
  for (const auto& [source, target] : request.map()) {
    if (std::ranges::count(snapshot.backends(), source, &v1::BackendResult::name) == 0)
      return Invalid("--map names {}, but {} has no such backend", Quoted(source), snapshot.id());
  }
  return OkStatus();
}

StatusOr<const Member*> FindTarget(const Group& group, const std::string& source,
                                   const v1::RestoreRequest& request) {
  const auto mapped = request.map().find(source);
  const std::string& name = mapped == request.map().end() ? source : mapped->second;
  const auto found = std::ranges::find(group.roster().backends, name, &Member::name);
  if (found != group.roster().backends.end() &&
      std::ranges::count(group.config().backends(), name, &v1::Backend::name) != 0) {
    return &*found;
  }
  return Failure(
      "group {} has no backend {}; say which gets that state with --map {}=NEW, or leave it out "
      "with --allow-partial",
      Quoted(group.config().name()), Quoted(name), source);
}

Status CheckCanRestore(const Member& backend, const v1::RecorderResult& state) {
  const auto own = backend.recorders.find(state.name());
  if (own == backend.recorders.end() || own->second.kind != state.kind()) {
    return Failure("{} has no recorder {} of the snapshot's kind to take that state", backend.name,
                   Quoted(state.name()));
  }
  if (own->second.can_restore) return OkStatus();
  return Failure(
      "{} does not allow its recorder {} to be restored; give it a \"restore\" key in that "
      "backend's own file, and restart the agent",
      backend.name, Quoted(state.name()));
}

Status AddStates(const v1::BackendResult& source, const v1::RestoreRequest& request,
                 const Group& group, RestorePlan& plan) {
  if (std::ranges::none_of(source.recorders(), IsServiceState)) return OkStatus();
  const StatusOr<const Member*> found = FindTarget(group, source.name(), request);
  if (!found.ok() && request.allow_partial() && request.map().count(source.name()) == 0) {
    plan.report.add_notes(fmt::format(
        "the state of {} is left out, as the group has no such backend", source.name()));
    return OkStatus();
  }
  ASSIGN_OR_RETURN(const Member* backend, found);
  RestorePlan::Target& target = plan.targets[backend->name];
  if (!target.items.empty()) {
    return Invalid("{} would get the states of both {} and {}; check --map", backend->name,
                   target.items.front().source(), source.name());
  }
  target.session = backend->session;
  for (const v1::RecorderResult& state : source.recorders()) {
    if (!IsServiceState(state)) continue;
    RETURN_IF_ERROR(CheckCanRestore(*backend, state));
    v1::RestoreOrder::Item& item = target.items.emplace_back();
    item.set_source(source.name());
    *item.mutable_state() = state;
    v1::RestoreReport::Item& shown = *plan.report.add_items();
    shown.set_backend(backend->name);
    shown.set_recorder(state.name());
    shown.set_source(source.name());
    shown.set_size(state.size());
  }
  return OkStatus();
}

// As "BACKEND/RECORDER". A backend that has been removed counts, as it still has its flows.
std::vector<std::string> ListUntouched(const RestorePlan& plan) {
  std::set<std::string> replaced;
  for (const v1::RestoreReport::Item& item : plan.report.items())
    replaced.insert(item.backend() + "/" + item.recorder());
  std::vector<std::string> untouched;
  for (const Member& backend : plan.backends) {
    for (const auto& [name, recorder] : backend.recorders) {
      const std::string label = backend.name + "/" + name;
      if (recorder.needs_arming && !replaced.contains(label)) untouched.push_back(label);
    }
  }
  return untouched;
}

Status CheckWhole(const v1::Snapshot& snapshot, const v1::RestoreRequest& request,
                  RestorePlan& plan) {
  std::vector<std::string> gaps;
  if (const std::vector<std::string> untouched = ListUntouched(plan); !untouched.empty()) {
    gaps.push_back(fmt::format("{} has no state for {}, which would keep what it has now",
                               snapshot.id(), ListSome(untouched)));
  }
  if (!snapshot.left_out().empty()) {
    const std::vector<std::string> names(snapshot.left_out().begin(), snapshot.left_out().end());
    gaps.push_back(fmt::format("{} was taken without {}", snapshot.id(), ListSome(names)));
  }
  if (!gaps.empty() && !request.allow_partial())
    return Failure("{}; if that is meant, pass --allow-partial", gaps.front());
  plan.report.mutable_notes()->Add(gaps.begin(), gaps.end());
  plan.report.mutable_notes()->MergeFrom(snapshot.warnings());
  return OkStatus();
}

}  // namespace

StatusOr<RestorePlan> RestorePlan::Make(const v1::Snapshot& snapshot,
                                        const v1::RestoreRequest& request, const Group& group) {
  if (snapshot.verdict() != v1::VERDICT_ACCEPTED)
    return Failure("{} was rejected, so it has no state", snapshot.id());
  if (const v1::SiteStage stage = group.config().site().stage(); RefusesClients(stage))
    return Failure("group {} {}, so restore at the primary", Quoted(group.config().name()),
                   DescribeStage(stage));
  RETURN_IF_ERROR(CheckMap(snapshot, request));
  RETURN_IF_ERROR(CheckMembers(group));
  RestorePlan plan{.backends = group.roster().backends};
  plan.report.set_snapshot(snapshot.id());
  plan.report.set_name(snapshot.name());
  plan.report.set_time(snapshot.time());
  plan.report.set_group(group.config().name());
  plan.report.set_previous(group.config().fence().previous());
  for (const v1::BackendResult& source : snapshot.backends()) {
    RETURN_IF_ERROR(AddStates(source, request, group, plan));
  }
  if (plan.targets.empty())
    return Failure("{} holds only counts of traffic for these backends, and nothing to restore",
                   snapshot.id());
  RETURN_IF_ERROR(CheckWhole(snapshot, request, plan));
  return plan;
}

Status RestorePlan::CheckStillHolds(const Group& group) const {
  const Roster& roster = group.roster();
  const auto find_stranger = [](const std::vector<Member>& some,
                                const std::vector<Member>& others) {
    std::set<SessionId> known;
    for (const Member& other : others) known.insert(other.session);
    return std::ranges::find_if(some,
                                [&](const Member& one) { return !known.contains(one.session); });
  };
  if (const auto gone = find_stranger(backends, roster.backends); gone != backends.end())
    return Failure("{} left the membership midway", gone->name);
  if (const auto come = find_stranger(roster.backends, backends); come != roster.backends.end())
    return Failure("{} joined the group midway", come->name);
  return roster.absent.empty()
             ? OkStatus()
             : Failure("{} was added to the group midway", *roster.absent.begin());
}

}  // namespace beaver::controller
