// The part of Fleet that describes it for "beaverctl status".

#include <algorithm>

#include "common/model/findings.h"
#include "common/model/limits.h"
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
  *status.mutable_limits() = group.config().limits();
  status.set_problem(Message(group.CheckSnapshotsPossible()));
  if (const auto obstacle = group.FindObstacle(false); obstacle && status.problem().empty()) {
    status.set_problem(obstacle->rejection.detail);
  }
  status.set_site(group.config().site().stage());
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

bool HasNewerCheck(const google::protobuf::RepeatedPtrField<v1::HealthCheck>& checks) {
  return std::ranges::any_of(checks, [](const v1::HealthCheck& check) {
    return check.kind() == v1::CHECK_KIND_UDP || check.kind() == v1::CHECK_KIND_HTTPS;
  });
}

void ExamineReleases(const Group& group, Findings& findings) {
  const v1::Group& config = group.config();
  const auto any_service = [&](auto condition) {
    return std::ranges::any_of(config.services(), condition);
  };
  const auto find_old = [&](const std::vector<Member>& members, bool Member::*knows,
                            const char* problem) {
    for (const Member& member : members) {
      if (member.*knows) continue;
      AddFinding(findings, v1::SEVERITY_PROBLEM, "release",
                 fmt::format(fmt::runtime(problem), config.name()), "upgrade it")
          .set_host(member.name);
    }
  };
  if (any_service(HasOwnPool)) {
    find_old(group.roster().slbs, &Member::knows_service_pools,
             "it is too old for the services of group {} that have their own backends or checks, "
             "and drops their traffic");
  }
  if (any_service([](const auto& service) { return !service.health().empty(); })) {
    find_old(group.roster().backends, &Member::knows_service_pools,
             "it is too old for the checks of group {}'s services, and runs only the group's");
  }
  if (config.slow_start_ns() != 0 ||
      std::ranges::any_of(config.backends(), &v1::Backend::slow_start_ns) ||
      any_service([](const v1::Service& service) {
        return service.quic() || service.flow_timeout_ns() != 0 || service.refuse_when_down() ||
               service.withdraw_when_down();
      })) {
    find_old(group.roster().slbs, &Member::knows_probes,
             "it is too old for the slow_start, flow_timeout, quic or when_down of group {}, and "
             "ignores them");
  }
  for (const bool backends : {false, true}) {
    if (LimitsFor(config.limits(), backends).empty()) continue;
    find_old(backends ? group.roster().backends : group.roster().slbs, &Member::knows_limits,
             "it is too old for the limits of group {}, and lets all its traffic pass");
  }
  if (HasNewerCheck(config.health()) ||
      any_service([](const auto& service) { return HasNewerCheck(service.health()); })) {
    find_old(group.roster().backends, &Member::knows_probes,
             "it is too old for the UDP and HTTPS checks of group {}");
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

void Fleet::CountConnections(const Connected& backend, v1::MemberStatus& status) const {
  if (!backend.report.has_connections()) return;
  uint64_t count = backend.report.connections();
  for (const auto& [name, session] : slbs_) {
    const auto& flows = sessions_.at(session).report.udp_flows();
    if (const auto found = flows.find(backend.member.name); found != flows.end())
      count += found->second;
  }
  status.set_connections(count);
}

v1::MemberStatus Fleet::DescribeBackend(const Group& group, const v1::Backend& backend) const {
  v1::MemberStatus status;
  status.set_state(v1::MEMBER_STATE_DOWN);
  if (const Connected* connected = FindBackend(backend.name())) {
    status = DescribeMember(connected->member, connected->report, connected->error);
    status.set_state(connected->confirmed_groups.contains(group.id()) ? v1::MEMBER_STATE_UP
                                                                      : v1::MEMBER_STATE_JOINING);
    CountConnections(*connected, status);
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
  const auto connected = [this](const std::string& slb) { return slbs_.contains(slb); };
  if (has_slb_limits_ && SeesStraySlb() && std::ranges::all_of(stored_limiters_, connected)) {
    AddFinding(
        *fleet.mutable_findings(), v1::SEVERITY_PROBLEM, "limit_view",
        "an SLB with no controller is forwarding, and does not count, so its traffic comes on "
        "top of the limits",
        "let it reach a controller, or stop it");
  }
  for (const auto& [name, session] : slbs_) *fleet.add_slbs() = DescribeSlb(sessions_.at(session));
  for (const auto& [name, session] : backends_) {
    const bool leaving = retiring_.Contains(name);
    if (backend_groups_.contains(name) && !leaving) continue;
    const Connected& backend = sessions_.at(session);
    v1::MemberStatus& status = *fleet.add_backends() =
        DescribeMember(backend.member, backend.report, "no group lists a backend of this name");
    status.set_state(v1::MEMBER_STATE_UNASSIGNED);
    if (!leaving) continue;
    status.set_pool(groups_.at(backend_groups_.at(name)).pools().StateOf(name));
    CountConnections(backend, status);
  }
  return fleet;
}

}  // namespace beaver::controller
