#include "backend-xdp/host_network.h"

#include <linux/fib_rules.h>
#include <netlink/route/addr.h>
#include <netlink/route/route.h>
#include <netlink/route/rule.h>

#include <algorithm>
#include <set>

#include "common/numbers.h"
#include "proto/geneve.h"

namespace beaver::backend {
namespace {

constexpr int kLoopbackIndex = 1;
constexpr const char* kVipLabel = "lo:beaver";
constexpr uint32_t kRouteTable = 7420;
constexpr uint32_t kUsualLocalPriority = 0;
constexpr uint32_t kOwnPriority = 1;
constexpr uint32_t kMovedLocalPriority = 2;

Netlink<nl_addr> ToNetlink(const IpAddress& address) {
  return Netlink<nl_addr>(nl_addr_build(AF_INET, &address.bytes()[12], 4));
}

// The default route's destination has no bytes.
Prefix FromNetlink(const nl_addr* address) {
  if (address == nullptr || nl_addr_get_len(address) != 4) return {IpAddress::FromV4(0), 0};
  const auto* bytes = static_cast<const uint8_t*>(nl_addr_get_binary_addr(address));
  return {IpAddress::FromV4(LoadBig<uint32_t>(bytes)),
          static_cast<int>(nl_addr_get_prefixlen(address))};
}

StatusOr<std::vector<Netlink<rtnl_addr>>> ListAddresses(nl_sock* socket) {
  return Dump<rtnl_addr>("addresses",
                         [&](nl_cache** cache) { return rtnl_addr_alloc_cache(socket, cache); });
}

// Marked as the kernel's own, or systemd-networkd would delete the rule for `local` as foreign.
Netlink<rtnl_rule> NewRule(uint32_t priority, uint32_t table) {
  Netlink<rtnl_rule> rule(rtnl_rule_alloc());
  rtnl_rule_set_family(rule.get(), AF_INET);
  rtnl_rule_set_prio(rule.get(), priority);
  rtnl_rule_set_table(rule.get(), table);
  rtnl_rule_set_action(rule.get(), FR_ACT_TO_TBL);
  rtnl_rule_set_protocol(rule.get(), RTPROT_KERNEL);
  if (table == kRouteTable) rtnl_rule_set_iif(rule.get(), "lo");  // Only what this host sends.
  return rule;
}

Status AddRule(nl_sock* socket, uint32_t priority, uint32_t table) {
  const int result = rtnl_rule_add(socket, NewRule(priority, table).get(), NLM_F_EXCL);
  return NetlinkStatus(result == -NLE_EXIST ? 0 : result, "cannot add a routing rule");
}

// Adds before it deletes: a host with no rule for `local` is unreachable.
Status MoveLocalRule(nl_sock* socket, uint32_t from, uint32_t to) {
  ASSIGN_OR_RETURN(const auto rules, Dump<rtnl_rule>("routing rules", [&](nl_cache** cache) {
                     return rtnl_rule_alloc_cache(socket, AF_INET, cache);
                   }));
  for (const auto& rule : rules) {
    if (rtnl_rule_get_prio(rule.get()) != from ||
        rtnl_rule_get_table(rule.get()) != RT_TABLE_LOCAL) {
      continue;
    }
    RETURN_IF_ERROR(AddRule(socket, to, RT_TABLE_LOCAL));
    rtnl_rule_set_prio(rule.get(), from);  // A dump leaves a priority of zero unset.
    return NetlinkStatus(rtnl_rule_delete(socket, rule.get(), 0), "cannot move the local rule");
  }
  return OkStatus();
}

rtnl_route* BestMainRoute(const std::vector<Netlink<rtnl_route>>& routes, const IpAddress& to) {
  rtnl_route* best = nullptr;
  std::pair<int, int64_t> best_rank;
  for (const auto& route : routes) {
    const Prefix covers = FromNetlink(rtnl_route_get_dst(route.get()));
    const std::pair rank(covers.length, -int64_t{rtnl_route_get_priority(route.get())});
    if (covers.Contains(to) && (best == nullptr || rank > best_rank)) {
      best = route.get();
      best_rank = rank;
    }
  }
  return best != nullptr && rtnl_route_get_type(best) == RTN_UNICAST ? best : nullptr;
}

uint32_t RouteMtu(rtnl_route* route) {
  uint32_t mtu = 0;
  rtnl_route_get_metric(route, RTAX_MTU, &mtu);
  return mtu;
}

// Goes the way of `model`, with room for the stamp.
Netlink<rtnl_route> NarrowedRoute(rtnl_route* model, const IpAddress& to, const IpAddress& source,
                                  uint32_t mtu) {
  Netlink<rtnl_route> route(rtnl_route_alloc());
  rtnl_route_set_table(route.get(), kRouteTable);
  rtnl_route_set_protocol(route.get(), RTPROT_KERNEL);
  rtnl_route_set_scope(route.get(), rtnl_route_get_scope(model));
  rtnl_route_set_dst(route.get(), ToNetlink(to).get());
  rtnl_route_set_pref_src(route.get(), ToNetlink(source).get());
  if (RouteMtu(model) != 0) mtu = std::min(mtu, RouteMtu(model));
  rtnl_route_set_metric(route.get(), RTAX_MTU, mtu - BEAVER_WRAP_SIZE);
  for (int i = 0; i < rtnl_route_get_nnexthops(model); ++i) {
    rtnl_nexthop* hop = rtnl_route_nh_clone(rtnl_route_nexthop_n(model, i));
    rtnl_route_nh_unset_flags(hop, ~unsigned{RTNH_F_ONLINK});
    if ((rtnl_route_nh_get_flags(hop) & RTNH_F_ONLINK) != 0) {
      rtnl_route_set_flags(route.get(), RTNH_F_ONLINK);
    }
    rtnl_route_add_nexthop(route.get(), hop);
  }
  return route;
}

// Equal for two routes that send a packet the same way.
std::string RouteSummary(rtnl_route* route) {
  std::string summary = fmt::format("{} {}", RouteMtu(route),
                                    FromNetlink(rtnl_route_get_pref_src(route)).address.v4());
  for (int i = 0; i < rtnl_route_get_nnexthops(route); ++i) {
    rtnl_nexthop* hop = rtnl_route_nexthop_n(route, i);
    const nl_addr* gateway = rtnl_route_nh_get_gateway(hop);
    std::array<char, 64> text{};
    summary += fmt::format(" {} {}", rtnl_route_nh_get_ifindex(hop),
                           nl_addr2str(gateway != nullptr ? gateway : rtnl_route_nh_get_via(hop),
                                       text.data(), text.size()));
  }
  return summary;
}

}  // namespace

StatusOr<std::unique_ptr<HostNetwork>> HostNetwork::Open(std::vector<std::string> interfaces) {
  std::unique_ptr<HostNetwork> network(new HostNetwork());
  network->interfaces_ = std::move(interfaces);
  ASSIGN_OR_RETURN(network->socket_, OpenRouteSocket());
  return network;
}

HostNetwork::~HostNetwork() {
  if (!applied_) return;
  SetVips({}).IgnoreError();
  RemoveRules();
  SetRoutes({}, {}, 0).IgnoreError();
  for (const auto& [path, value] : old_sysctls_) WriteFile(path, value).IgnoreError();
}

Status HostNetwork::Apply(const HostPlan& plan, uint32_t mtu) {
  RETURN_IF_ERROR(CheckOwnAddress(plan.address));
  applied_ = true;
  RETURN_IF_ERROR(RaiseSysctls());
  std::vector<IpAddress> destinations = plan.peers;
  destinations.insert(destinations.end(), plan.vips.begin(), plan.vips.end());
  RETURN_IF_ERROR(SetRoutes(destinations, plan.address, mtu));
  RETURN_IF_ERROR(AddRules());
  return SetVips(plan.vips);
}

Status HostNetwork::CheckOwnAddress(const IpAddress& address) {
  ASSIGN_OR_RETURN(const auto addresses, ListAddresses(socket_.get()));
  for (const auto& entry : addresses) {
    if (FromNetlink(rtnl_addr_get_local(entry.get())).address == address) return OkStatus();
  }
  return Failure("its configured address, {}, is not on this host", address.ToString());
}

Status HostNetwork::RaiseSysctls() {
  constexpr std::array<std::pair<const char*, int>, 3> kAtLeast = {
      {{"arp_ignore", 1}, {"arp_announce", 2}, {"accept_local", 1}}};
  for (const std::string& interface : interfaces_) {
    for (const auto& [name, least] : kAtLeast) {
      const Path path = Path("/proc/sys/net/ipv4/conf") / interface / name;
      ASSIGN_OR_RETURN(const std::string value, ReadFile(path));
      if (std::stoi(value) >= least) continue;
      RETURN_IF_ERROR(WriteFile(path, std::to_string(least)));
      old_sysctls_.emplace(path, value);
    }
  }
  return OkStatus();
}

// A VIP that the operator put there has no label of ours, and is left alone.
Status HostNetwork::SetVips(const std::vector<IpAddress>& vips) {
  std::set<IpAddress> missing(vips.begin(), vips.end());
  ASSIGN_OR_RETURN(const auto addresses, ListAddresses(socket_.get()));
  for (const auto& entry : addresses) {
    const char* label = rtnl_addr_get_label(entry.get());
    const bool wanted = missing.erase(FromNetlink(rtnl_addr_get_local(entry.get())).address) != 0;
    if (!wanted && label != nullptr && std::string_view(label) == kVipLabel) {
      RETURN_IF_ERROR(
          NetlinkStatus(rtnl_addr_delete(socket_.get(), entry.get(), 0), "cannot remove a VIP"));
    }
  }
  for (const IpAddress& vip : missing) {
    const Netlink<rtnl_addr> entry(rtnl_addr_alloc());
    rtnl_addr_set_ifindex(entry.get(), kLoopbackIndex);
    rtnl_addr_set_local(entry.get(), ToNetlink(vip).get());
    rtnl_addr_set_label(entry.get(), kVipLabel);
    rtnl_addr_set_scope(entry.get(), RT_SCOPE_HOST);  // Never chosen as a source by default.
    RETURN_IF_ERROR(NetlinkStatus(rtnl_addr_add(socket_.get(), entry.get(), 0),
                                  "cannot add the VIP " + vip.ToString()));
  }
  return OkStatus();
}

Status HostNetwork::SetRoutes(const std::vector<IpAddress>& destinations, const IpAddress& source,
                              uint32_t mtu) {
  ASSIGN_OR_RETURN(auto routes, Dump<rtnl_route>("routes", [&](nl_cache** cache) {
                     return rtnl_route_alloc_cache(socket_.get(), AF_INET, 0, cache);
                   }));
  std::vector<Netlink<rtnl_route>> main;
  std::map<IpAddress, Netlink<rtnl_route>> stale;
  for (auto& route : routes) {
    const uint32_t table = rtnl_route_get_table(route.get());
    const IpAddress to = FromNetlink(rtnl_route_get_dst(route.get())).address;
    if (table == RT_TABLE_MAIN) {
      main.push_back(std::move(route));
    } else if (table == kRouteTable) {
      stale[to] = std::move(route);
    }
  }
  for (const IpAddress& to : destinations) {
    rtnl_route* model = BestMainRoute(main, to);
    if (model == nullptr) continue;
    const Netlink<rtnl_route> wanted = NarrowedRoute(model, to, source, mtu);
    const auto present = stale.extract(to);
    if (present && RouteSummary(present.mapped().get()) == RouteSummary(wanted.get())) continue;
    RETURN_IF_ERROR(NetlinkStatus(rtnl_route_add(socket_.get(), wanted.get(), NLM_F_REPLACE),
                                  "cannot add a route to " + to.ToString()));
  }
  for (const auto& [to, route] : stale) rtnl_route_delete(socket_.get(), route.get(), 0);
  return OkStatus();
}

Status HostNetwork::AddRules() {
  RETURN_IF_ERROR(AddRule(socket_.get(), kOwnPriority, kRouteTable));
  return MoveLocalRule(socket_.get(), kUsualLocalPriority, kMovedLocalPriority);
}

void HostNetwork::RemoveRules() {
  MoveLocalRule(socket_.get(), kMovedLocalPriority, kUsualLocalPriority).IgnoreError();
  rtnl_rule_delete(socket_.get(), NewRule(kOwnPriority, kRouteTable).get(), 0);
}

}  // namespace beaver::backend
