#include "backend-xdp/host_plan.h"

#include <set>

#include "proto/services_file.h"

namespace beaver::backend {
namespace {

Status ReadServices(const v1::GroupPlan& group, HostPlan& plan) {
  std::set<IpAddress> vips;
  for (const v1::Service& service : group.services()) {
    ASSIGN_OR_RETURN(const IpAddress vip, IpAddress::Parse(service.vip()));
    plan.services.push_back({vip, service.protocol(), static_cast<uint16_t>(service.port())});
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
      continue;
    }
    plan.peers.push_back(address);
    if (entry.presence() == v1::PRESENCE_MEMBER) plan.member_peers.push_back(address);
  }
  if (!plan.address.is_v4()) return Invalid("the group has no IPv4 backend {}", Quoted(name));
  return OkStatus();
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
  return plan;
}

}  // namespace beaver::backend
