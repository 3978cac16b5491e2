#include "backend-xdp/host/connection_reset.h"

#include "backend-xdp/host/tcp_sockets.h"

namespace beaver::backend {
namespace {

bool IsIgnored(const HostPlan& plan, const Endpoint& local, const Endpoint& remote) {
  return std::ranges::count(plan.Controllers(), remote) != 0 ||
         std::ranges::any_of(plan.ignore, [&](const IgnoreRule& rule) {
           return (rule.protocol == v1::PROTOCOL_UNSPECIFIED ||
                   rule.protocol == v1::PROTOCOL_TCP) &&
                  (rule.port == 0 || rule.port == local.port) &&
                  (rule.remote_port == 0 || rule.remote_port == remote.port) &&
                  rule.from.Contains(remote.address);
         });
}

bool BelongsToGroup(const HostPlan& plan, const Endpoint& local, const Endpoint& remote) {
  const auto is_vip = [&](const Endpoint& end) {
    return std::ranges::binary_search(plan.vips, end.address);
  };
  if (is_vip(local) || is_vip(remote)) return true;
  if (local.address == remote.address || IsIgnored(plan, local, remote)) return false;
  return std::ranges::count(plan.peers, remote.address) != 0 ||
         std::ranges::any_of(plan.services, [&](const ServicePlan& service) {
           return service.key.protocol == v1::PROTOCOL_TCP && service.HasPort(local.port);
         });
}

}  // namespace

Status ResetGroupConnections(const HostPlan& plan) {
  return ResetTcpSockets(
      [&](const TcpSocket& one) { return BelongsToGroup(plan, one.local, one.remote); });
}

Status ResetClientConnections(const HostPlan& plan) {
  return ResetTcpSockets([&](const TcpSocket& one) {
    const IpAddress& remote = one.remote.address;
    const bool within = remote == plan.address || std::ranges::count(plan.peers, remote) != 0 ||
                        std::ranges::binary_search(plan.vips, remote);
    return !within && BelongsToGroup(plan, one.local, one.remote);
  });
}

}  // namespace beaver::backend
