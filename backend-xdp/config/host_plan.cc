#include "backend-xdp/config/host_plan.h"

#include <set>

#include "common/model/health_checks.h"
#include "common/model/names.h"
#include "common/model/service_backends.h"
#include "common/model/services_file.h"
#include "common/model/site.h"

namespace beaver::backend {
namespace {

Status ReadServices(const v1::GroupPlan& group, HostPlan& plan) {
  std::set<IpAddress> vips;
  for (const v1::Service& service : group.services()) {
    ASSIGN_OR_RETURN(const IpAddress vip, IpAddress::Parse(service.vip()));
    plan.services.push_back({{vip, service.protocol(), static_cast<uint16_t>(service.port()),
                              static_cast<uint16_t>(service.last_port())},
                             static_cast<uint16_t>(service.target_port())});
    vips.insert(vip);
  }
  plan.vips.assign(vips.begin(), vips.end());
  return OkStatus();
}

Status ReadHosts(const v1::GroupPlan& group, const std::string& name, HostPlan& plan) {
  for (const std::string& slb : group.slb_addresses()) {
    ASSIGN_OR_RETURN(plan.slbs.emplace_back(), IpAddress::Parse(slb));
  }
  for (const v1::BackendPlan& entry : group.backends()) {
    ASSIGN_OR_RETURN(const IpAddress address, IpAddress::Parse(entry.backend().address()));
    if (entry.backend().name() == name) {
      plan.address = address;
      plan.partner = Endpoint::Parse(entry.backend().partner().endpoint()).value_or(Endpoint());
      plan.outbound.ports = entry.backend().outbound_ports();
      continue;
    }
    plan.peers.push_back(address);
    if (entry.presence() == v1::PRESENCE_MEMBER) plan.member_peers.push_back(address);
  }
  if (plan.address == IpAddress()) return Invalid("the group has no backend {}", Quoted(name));
  return OkStatus();
}

Status ReadOutbound(const v1::GroupPlan& group, HostPlan& plan) {
  if (plan.outbound.ports.first() == 0) return OkStatus();
  for (const std::string& vip : group.outbound().vips()) {
    ASSIGN_OR_RETURN(plan.outbound.vips.emplace_back(), IpAddress::Parse(vip));
  }
  for (const std::string& subnet : group.outbound().to()) {
    ASSIGN_OR_RETURN(plan.outbound.to.emplace_back(), Prefix::Parse(subnet));
  }
  return OkStatus();
}

// A check goes where clients' packets for its port end up, or else to the backend's own address.
HealthProbe ProbeFor(const v1::HealthCheck& check, const std::vector<ServicePlan>& services,
                     const HostPlan& plan) {
  const auto port = static_cast<uint16_t>(check.port());
  for (const ServicePlan& service : services) {
    const auto& [key, target_port] = service;
    if (key.protocol != ProtocolOf(check) || !service.HasPort(port)) continue;
    const Endpoint to = target_port != 0 ? Endpoint{plan.TargetAddress(key.vip), target_port}
                                         : Endpoint{key.vip, port};
    return {check, to, to.address != plan.address, "", plan.address};
  }
  return {check, {plan.address, port}};
}

// For the next few services that have the port of the last probe.
void AddAdvisoryProbes(v1::HealthCheck check, const std::vector<ServicePlan>& services,
                       HostPlan& plan) {
  constexpr size_t kMostAddresses = 4;
  constexpr int kSlowerBy = 4;
  check.set_interval_ns(check.interval_ns() * kSlowerBy);
  std::set<Endpoint> covered = {plan.probes.back().to};
  for (const ServicePlan& service : services) {
    if (service.key.protocol != ProtocolOf(check) || !service.HasPort(check.port())) continue;
    HealthProbe probe = ProbeFor(check, {service}, plan);
    probe.advisory = true;
    if (covered.size() < kMostAddresses && covered.insert(probe.to).second)
      plan.probes.push_back(std::move(probe));
  }
}

// The group's checks run only where some service goes by them.
void ReadProbes(const v1::GroupPlan& group, const std::string& name, HostPlan& plan) {
  const int configured = group.services_size() - (group.echo().empty() ? 0 : 1);
  std::vector<ServicePlan> served;
  std::vector<ServicePlan> unchecked;  // By any check of their own.
  bool needs_groups = configured == 0;
  for (int i = 0; i < configured; ++i) {
    if (IsBackendOf(group.services(i), name)) served.push_back(plan.services[i]);
  }
  for (int i = 0; i < configured; ++i) {
    const v1::Service& service = group.services(i);
    if (!IsBackendOf(service, name)) continue;
    needs_groups = needs_groups || service.health().empty();
    if (service.health().empty()) unchecked.push_back(plan.services[i]);
    for (const v1::HealthCheck& check : service.health()) {
      const bool own_port =
          service.protocol() == ProtocolOf(check) && plan.services[i].HasPort(check.port());
      plan.probes.push_back(
          ProbeFor(check, own_port ? std::vector{plan.services[i]} : served, plan));
      plan.probes.back().service = ServiceName(service);
    }
  }
  for (const v1::HealthCheck& check : group.health()) {
    if (!needs_groups || !v1::CheckKind_IsValid(check.kind()) ||
        check.kind() == v1::CHECK_KIND_HEARTBEAT)
      continue;
    plan.probes.push_back(ProbeFor(check, served, plan));
    AddAdvisoryProbes(check, unchecked, plan);
  }
}

Status ReadIgnoreRules(const v1::GroupPlan& group, HostPlan& plan) {
  if (static_cast<size_t>(group.ignore_size()) > kMaxIgnoreRules) {
    return Invalid("more than {} ignore rules", kMaxIgnoreRules);
  }
  for (const v1::IgnoreRule& rule : group.ignore()) {
    ASSIGN_OR_RETURN(const Prefix from, Prefix::Parse(rule.from().empty() ? "::/0" : rule.from()));
    plan.ignore.push_back({rule.protocol(), static_cast<uint16_t>(rule.port()),
                           static_cast<uint16_t>(rule.remote_port()), from});
  }
  return OkStatus();
}

}  // namespace

StatusOr<std::optional<HostPlan>> HostPlan::From(const v1::Assignment& assignment,
                                                 const std::string& name,
                                                 const Endpoint& controller) {
  if (assignment.groups().empty()) return std::nullopt;
  const v1::GroupPlan& group = assignment.groups(0);
  HostPlan plan{.group = GroupId(group.id()),
                .generation = Generation(group.generation()),
                .reserved = SnapshotId(group.reserved()),
                .geneve_port = static_cast<uint16_t>(assignment.geneve_port()),
                .controller = controller,
                .group_name = group.name()};
  if (!group.echo().empty()) {
    ASSIGN_OR_RETURN(plan.echo, Endpoint::Parse(group.echo()));
  }
  RETURN_IF_ERROR(ReadServices(group, plan));
  RETURN_IF_ERROR(ReadHosts(group, name, plan));
  RETURN_IF_ERROR(ReadIgnoreRules(group, plan));
  RETURN_IF_ERROR(ReadOutbound(group, plan));
  ReadProbes(group, name, plan);
  plan.fence = group.fence();
  plan.site = group.site().stage();
  plan.ships_log = group.has_pairing() && ShipsLog(plan.site);
  plan.heartbeat_interval = Nanos(HeartbeatOf(group.health()).interval_ns());
  plan.takes_steps = assignment.takes_steps();
  return plan;
}

void HostPlan::AddControllers(const std::vector<HostPort>& listed) {
  for (const HostPort& entry : listed) {
    const StatusOr<Endpoint> literal = Endpoint::Parse(entry.ToString());
    if (literal.ok() && *literal != controller) other_controllers.push_back(*literal);
  }
}

std::vector<Endpoint> HostPlan::Controllers() const {
  std::vector<Endpoint> all = other_controllers;
  all.insert(all.begin(), controller);
  return all;
}

}  // namespace beaver::backend
