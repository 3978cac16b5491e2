#include "tools/beaverctl/doctor.h"

#include "common/model/findings.h"
#include "common/model/site.h"
#include "proto/wire/geneve.h"

namespace beaver::ctl {
namespace {

bool IsIpv6(const std::string& address) { return address.find(':') != std::string::npos; }

void AddProblem(Findings& findings, const std::string& check, const std::string& host,
                const std::string& problem, const std::string& remedy) {
  AddFinding(findings, v1::SEVERITY_PROBLEM, check, problem, remedy).set_host(host);
}

void CheckMembers(const v1::FleetStatus& fleet, Findings& findings) {
  if (fleet.slbs().empty()) {
    AddProblem(findings, "member", "", "no SLB is connected", "start beaver-slb, and see its log");
  }
  for (const v1::MemberStatus& slb : fleet.slbs()) {
    findings.MergeFrom(slb.findings());
    if (slb.problem().empty()) continue;
    AddProblem(findings, "member", slb.name(), slb.problem(),
               "check the link, and address, gateway and vlan in slb.yaml");
  }
  for (const v1::MemberStatus& backend : fleet.backends()) {
    findings.MergeFrom(backend.findings());
    const bool explained = std::ranges::any_of(backend.findings(), [&](const v1::Finding& finding) {
      return finding.problem().starts_with(backend.problem());
    });
    if (backend.state() == v1::MEMBER_STATE_DOWN) {
      AddProblem(findings, "member", backend.name(), "its agent is not connected",
                 "start beaver-backend there, or take the backend out of the services file");
    } else if (!backend.problem().empty() && !explained &&
               backend.pool() != v1::POOL_STATE_DRAINING) {
      AddProblem(findings, "member", backend.name(), backend.problem(), "see the agent's log");
    }
    if (backend.health().empty()) continue;
    AddProblem(findings, "health", backend.name(), backend.health(),
               "mend the service, or its health list");
  }
}

void CheckFence(const v1::GroupStatus& group, Findings& findings) {
  if (!group.has_fence()) return;
  const v1::Fence& fence = group.fence();
  const bool running = fence.failure().empty();
  AddFinding(findings, running ? v1::SEVERITY_ADVICE : v1::SEVERITY_PROBLEM, "fence",
             fmt::format("group {} refuses traffic, as the restore of {} {}", group.name(),
                         fence.snapshot(), running ? "is running" : "stopped: " + fence.failure()),
             running ? "wait for it"
                     : "mend that and run the restore again, or run \"beaverctl unfence\"");
}

// Wrapped packets go both ways between an SLB and a backend, and may not be fragmented.
void CheckMtusAgree(const v1::FleetStatus& fleet, Findings& findings) {
  const v1::MemberStatus* largest = nullptr;
  for (const auto* members : {&fleet.slbs(), &fleet.backends()}) {
    for (const v1::MemberStatus& member : *members) {
      if (largest == nullptr || member.mtu() > largest->mtu()) largest = &member;
    }
  }
  for (const auto* members : {&fleet.slbs(), &fleet.backends()}) {
    for (const v1::MemberStatus& member : *members) {
      if (member.mtu() == 0 || member.mtu() == largest->mtu()) continue;
      AddProblem(
          findings, "mtu", member.name(),
          fmt::format("its MTU of {} is below {}'s {}, so large wrapped packets to it are lost",
                      member.mtu(), largest->name(), largest->mtu()),
          "give all the fabric's MTU: mtu in slb.yaml, and \"ip link set DEVICE mtu N\" on "
          "backends");
    }
  }
}

void CheckRoomToWrap(const v1::FleetStatus& fleet, const v1::GroupStatus& group,
                     Findings& findings) {
  constexpr uint32_t kLeastForIpv6 = 1280;
  constexpr uint32_t kUsual = 1500;
  uint32_t room = UINT32_MAX;
  uint32_t wrap = 0;
  for (const v1::MemberStatus& backend : fleet.backends()) {
    if (backend.group() != group.name() || backend.mtu() == 0) continue;
    const uint32_t own_wrap = IsIpv6(backend.address()) ? BEAVER_WRAP_SIZE_IPV6 : BEAVER_WRAP_SIZE;
    wrap = std::max(wrap, own_wrap);
    room = std::min(room, backend.mtu() - std::min(own_wrap, backend.mtu()));
  }
  if (room >= kUsual) return;
  const bool fatal =
      room < kLeastForIpv6 && std::ranges::any_of(group.services(), IsIpv6, &v1::Service::vip);
  AddFinding(findings, fatal ? v1::SEVERITY_PROBLEM : v1::SEVERITY_ADVICE, "mtu",
             fmt::format("group {} has room for packets of {} bytes; {}", group.name(), room,
                         fatal ? "IPv6 needs 1280"
                               : "larger UDP packets need fragments, or ICMP to reach the client"),
             fmt::format("raise the MTU between SLBs and backends to {} or more", kUsual + wrap));
}

// Every SLB serves every group, so one group's window stands for all.
StatusOr<v1::WatchSummary> MeasureWindow(const AdminClient& client, const std::string& group) {
  v1::WatchRequest request;
  request.set_group(group);
  request.set_rate_hz(1000);
  request.set_duration_ns(Nanos(300ms).count());
  request.set_allow_partial(true);
  request.mutable_recorders();
  v1::WatchSummary summary;
  const auto keep = [&](const v1::WatchEvent& event) { summary = event.summary(); };
  Status status = client.Watch(request, keep);
  if (absl::IsAlreadyExists(status)) {
    request.set_follow(true);
    status = client.Watch(request, keep);
  }
  RETURN_IF_ERROR(status);
  if (summary.window_ns().max() != 0) return summary;
  return Failure(
      "{}", summary.last_rejection().empty() ? "no round ended in time" : summary.last_rejection());
}

void CheckTauMin(const AdminClient& client, const v1::FleetStatus& fleet, Findings& findings) {
  if (fleet.slbs_size() < 2) return;
  std::optional<StatusOr<v1::WatchSummary>> measured;
  for (const v1::GroupStatus& group : fleet.groups()) {
    if (group.tau_min_ns() == 0) {
      AddProblem(findings, "tau_min", "",
                 fmt::format("group {} has no tau_min, so it can take no snapshots", group.name()),
                 "state one; \"beaverctl calibrate\" proposes it");
    } else if (!measured && !group.has_fence() && !AppliesLog(group.site()) &&
               std::ranges::any_of(fleet.backends(), [&](const v1::MemberStatus& backend) {
                 return backend.group() == group.name() && backend.state() == v1::MEMBER_STATE_UP;
               })) {
      measured = MeasureWindow(client, group.name());
    }
  }
  if (!measured) return;
  if (!measured->ok()) {
    AddFinding(findings, v1::SEVERITY_ADVICE, "tau_min",
               "the window could not be measured: " + Message(measured->status()),
               "mend that, and run the doctor again");
    return;
  }
  const v1::WatchSummary::Window& window = (*measured)->window_ns();
  for (const v1::GroupStatus& group : fleet.groups()) {
    if (group.tau_min_ns() == 0 || group.tau_min_ns() > window.p99()) continue;
    const bool most = group.tau_min_ns() <= window.p50();
    AddFinding(
        findings, most ? v1::SEVERITY_PROBLEM : v1::SEVERITY_ADVICE, "tau_min",
        fmt::format("group {} has a tau_min of {}, but the fleet's window is {} (p99 {}), so {} "
                    "snapshots are rejected",
                    group.name(), FormatDuration(Nanos(group.tau_min_ns())),
                    FormatDuration(Nanos(window.p50())), FormatDuration(Nanos(window.p99())),
                    most ? "most" : "some"),
        "move the controller nearer to the SLBs or give it hardware timestamps; raise tau_min only "
        "if the loop is truly longer, as \"beaverctl calibrate\" can show");
  }
}

}  // namespace

StatusOr<v1::Diagnosis> Diagnose(const AdminClient& client) {
  ASSIGN_OR_RETURN(const v1::FleetStatus fleet, client.GetStatus());
  v1::Diagnosis diagnosis;
  Findings& findings = *diagnosis.mutable_findings() = fleet.findings();
  for (const v1::GroupStatus& group : fleet.groups()) CheckFence(group, findings);
  CheckMembers(fleet, findings);
  CheckMtusAgree(fleet, findings);
  for (const v1::GroupStatus& group : fleet.groups()) CheckRoomToWrap(fleet, group, findings);
  CheckTauMin(client, fleet, findings);
  std::stable_partition(
      findings.pointer_begin(), findings.pointer_end(),
      [](const v1::Finding* finding) { return finding->severity() == v1::SEVERITY_PROBLEM; });
  return diagnosis;
}

}  // namespace beaver::ctl
