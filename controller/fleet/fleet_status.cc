// The part of Fleet that describes it for "beaverctl status".

#include <algorithm>

#include "common/model/findings.h"
#include "common/model/service_backends.h"
#include "controller/fleet/fleet.h"
#include "controller/rounds/recorder_choice.h"

namespace beaver::controller {
namespace {

v1::MemberStatus DescribeMember(const Member& member, const v1::Report& report,
                                const std::string& error) {
  v1::MemberStatus status;
  status.set_name(member.name);
  status.set_incarnation(member.incarnation.value());
  status.set_datapath(report.datapath());
  status.set_problem(error.empty() ? report.problem() : error);
  *status.mutable_counters() = report.counters();
  status.set_mtu(report.mtu());
  *status.mutable_findings() = report.findings();
  for (v1::Finding& finding : *status.mutable_findings()) finding.set_host(member.name);
  return status;
}

v1::GroupStatus DescribeGroup(const Group& group) {
  v1::GroupStatus status;
  status.set_name(group.config().name());
  status.set_vni(group.id().value());
  status.set_generation(group.generation().value());
  status.set_sid(group.last_id().value());
  status.set_tau_min_ns(group.config().tau_min_ns());
  *status.mutable_services() = group.config().services();
  status.set_problem(Message(group.CheckSnapshotsPossible()));
  if (const auto obstacle = group.FindObstacle(false); obstacle && status.problem().empty()) {
    status.set_problem(obstacle->rejection.detail);
  }
  status.set_ready(status.problem().empty());
  group.pools().Describe(status);
  if (group.config().has_fence()) *status.mutable_fence() = group.config().fence();
  return status;
}

void ExamineRecorders(const Group& group, Findings& findings) {
  const StatedRecorders stated = StatedIn(group.config(), group.AllBackends());
  const auto missing = FindMissingRecorder({}, stated, group.roster());
  if (missing.ok() && *missing) {
    AddFinding(findings, v1::SEVERITY_PROBLEM, "recorder",
               (*missing)->detail + ", so snapshots are rejected",
               "add it to recorders in that backend's own file")
        .set_host((*missing)->host);
  }
  for (const std::string& uneven : DescribeUnevenRecorders(stated, group.roster())) {
    AddFinding(
        findings, v1::SEVERITY_ADVICE, "recorder",
        fmt::format("in group {}, {}, so snapshots may lack state", group.config().name(), uneven),
        "add it there or, if that is meant, state each backend's recorders in the services "
        "file");
  }
}

void ExamineReleases(const Group& group, Findings& findings) {
  const auto& services = group.config().services();
  const auto find_old = [&](const std::vector<Member>& members, const char* problem) {
    for (const Member& member : members) {
      if (member.knows_service_pools) continue;
      AddFinding(findings, v1::SEVERITY_PROBLEM, "release",
                 fmt::format(fmt::runtime(problem), group.config().name()), "upgrade it")
          .set_host(member.name);
    }
  };
  if (std::ranges::any_of(services, HasOwnPool)) {
    find_old(group.roster().slbs,
             "it is too old for the services of group {} that have their own backends or checks, "
             "and drops their traffic");
  }
  if (std::ranges::any_of(services,
                          [](const auto& service) { return !service.health().empty(); })) {
    find_old(group.roster().backends,
             "it is too old for the checks of group {}'s services, and runs only the group's");
  }
}

}  // namespace

v1::MemberStatus Fleet::DescribeSlb(const Connected& slb) const {
  v1::MemberStatus status = DescribeMember(slb.member, slb.report, slb.error);
  status.set_address(slb.member.data_addresses.front().ToString());
  const bool current = std::ranges::all_of(
      groups_, [&](const auto& entry) { return entry.second.IsCurrent(slb.member.session); });
  status.set_state(current && slb.report.forwarding() ? v1::MEMBER_STATE_UP
                                                      : v1::MEMBER_STATE_JOINING);
  return status;
}

v1::MemberStatus Fleet::DescribeBackend(const Group& group, const v1::Backend& backend) const {
  v1::MemberStatus status;
  status.set_state(v1::MEMBER_STATE_DOWN);
  if (const Connected* connected = FindBackend(backend.name())) {
    status = DescribeMember(connected->member, connected->report, connected->error);
    status.set_state(connected->confirmed_groups.contains(group.id()) ? v1::MEMBER_STATE_UP
                                                                      : v1::MEMBER_STATE_JOINING);
  }
  status.set_name(backend.name());
  status.set_address(backend.address());
  status.set_group(group.config().name());
  status.set_weight(backend.weight());
  group.pools().Describe(status);
  return status;
}

v1::FleetStatus Fleet::Describe() const {
  v1::FleetStatus fleet;
  for (const auto& [id, group] : groups_) {
    *fleet.add_groups() = DescribeGroup(group);
    ExamineRecorders(group, *fleet.mutable_findings());
    ExamineReleases(group, *fleet.mutable_findings());
    for (const v1::Backend& backend : group.config().backends()) {
      *fleet.add_backends() = DescribeBackend(group, backend);
    }
  }
  for (const auto& [name, session] : slbs_) *fleet.add_slbs() = DescribeSlb(sessions_.at(session));
  for (const auto& [name, session] : backends_) {
    const bool leaving = retiring_.Contains(name);
    if (backend_groups_.contains(name) && !leaving) continue;
    const Connected& backend = sessions_.at(session);
    v1::MemberStatus& status = *fleet.add_backends() =
        DescribeMember(backend.member, backend.report, "no group lists a backend of this name");
    status.set_state(v1::MEMBER_STATE_UNASSIGNED);
    if (leaving) status.set_pool(groups_.at(backend_groups_.at(name)).pools().StateOf(name));
  }
  return fleet;
}

}  // namespace beaver::controller
