#include "backend-xdp/host/host_routes.h"

#include <linux/fib_rules.h>
#include <netlink/route/route.h>
#include <netlink/route/rule.h>

#include <map>

namespace beaver::backend {
namespace {

constexpr uint32_t kGroupTable = 7420;
constexpr uint32_t kOutboundTable = 7421;
constexpr uint32_t kUsualLocalPriority = 0;
constexpr uint32_t kGroupPriority = 1;
constexpr uint32_t kMovedLocalPriority = 2;
constexpr uint32_t kOutboundPriority = 3;
constexpr uint32_t kNoPriority = UINT32_MAX;

using Routes = std::vector<Netlink<rtnl_route>>;

// Marked as the kernel's own, or systemd-networkd would delete the rule for `local` as foreign.
Netlink<rtnl_rule> NewRule(int family, uint32_t priority, uint32_t table) {
  Netlink<rtnl_rule> rule(rtnl_rule_alloc());
  rtnl_rule_set_family(rule.get(), family);
  rtnl_rule_set_prio(rule.get(), priority);
  rtnl_rule_set_table(rule.get(), table);
  rtnl_rule_set_action(rule.get(), FR_ACT_TO_TBL);
  rtnl_rule_set_protocol(rule.get(), RTPROT_KERNEL);
  if (table != RT_TABLE_LOCAL) rtnl_rule_set_iif(rule.get(), "lo");  // Only what this host sends.
  return rule;
}

Status AddRule(nl_sock* socket, int family, uint32_t priority, uint32_t table) {
  const int result = rtnl_rule_add(socket, NewRule(family, priority, table).get(), NLM_F_EXCL);
  return NetlinkStatus(result == -NLE_EXIST ? 0 : result, "cannot add a routing rule");
}

// Adds it if there is none, and before it deletes: a host with no rule for `local` is unreachable.
Status MoveLocalRule(nl_sock* socket, int family, uint32_t from, uint32_t to) {
  ASSIGN_OR_RETURN(const auto rules, Dump<rtnl_rule>("routing rules", [&](nl_cache** cache) {
                     return rtnl_rule_alloc_cache(socket, AF_UNSPEC, cache);
                   }));
  for (const auto& rule : rules) {
    if (rtnl_rule_get_family(rule.get()) != family || rtnl_rule_get_prio(rule.get()) != from ||
        rtnl_rule_get_table(rule.get()) != RT_TABLE_LOCAL) {
      continue;
    }
    RETURN_IF_ERROR(AddRule(socket, family, to, RT_TABLE_LOCAL));
    rtnl_rule_set_prio(rule.get(), from);  // A dump leaves a priority of zero unset.
    return NetlinkStatus(rtnl_rule_delete(socket, rule.get(), 0), "cannot move the local rule");
  }
  // An earlier move has put it within reach of "ip rule flush".
  const bool present = std::ranges::any_of(rules, [&](const auto& rule) {
    return rtnl_rule_get_family(rule.get()) == family &&
           rtnl_rule_get_table(rule.get()) == RT_TABLE_LOCAL;
  });
  return present ? OkStatus() : AddRule(socket, family, to, RT_TABLE_LOCAL);
}

Status SetRules(nl_sock* socket, int family, bool group, bool outbound) {
  if (outbound) {
    RETURN_IF_ERROR(AddRule(socket, family, kOutboundPriority, kOutboundTable));
  } else {
    rtnl_rule_delete(socket, NewRule(family, kOutboundPriority, kOutboundTable).get(), 0);
  }
  if (group) {
    RETURN_IF_ERROR(AddRule(socket, family, kGroupPriority, kGroupTable));
    return MoveLocalRule(socket, family, kUsualLocalPriority, kMovedLocalPriority);
  }
  // The operator may have moved it there, unless our rule is still ahead of it.
  if (rtnl_rule_delete(socket, NewRule(family, kGroupPriority, kGroupTable).get(), 0) != 0) {
    MoveLocalRule(socket, family, kNoPriority, kUsualLocalPriority)
        .IgnoreError();  // IPv6 may be off.
    return OkStatus();
  }
  return MoveLocalRule(socket, family, kMovedLocalPriority, kUsualLocalPriority);
}

Prefix DestinationOf(rtnl_route* route) {
  return FromNetlink(rtnl_route_get_dst(route), rtnl_route_get_family(route));
}

Prefix HostPrefix(const IpAddress& address) { return {address, address.is_v4() ? 32 : 128}; }

bool Covers(const Prefix& outer, const Prefix& inner) {
  return outer.length <= inner.length && outer.Contains(inner.address);
}

// Null if the main table does not send all of `to` anywhere.
rtnl_route* BestRoute(const Routes& routes, const Prefix& to) {
  rtnl_route* best = nullptr;
  std::pair<int, int64_t> best_rank;
  for (const auto& route : routes) {
    const Prefix covers = DestinationOf(route.get());
    const std::pair rank(covers.length, -int64_t{rtnl_route_get_priority(route.get())});
    if (Covers(covers, to) && (best == nullptr || rank > best_rank)) {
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

// With no `model`, a route that hands `to` on to the next rule.
Netlink<rtnl_route> NewRoute(uint32_t table, const Prefix& to, rtnl_route* model,
                             const IpAddress& source, uint32_t mtu) {
  Netlink<rtnl_route> route(rtnl_route_alloc());
  rtnl_route_set_table(route.get(), table);
  rtnl_route_set_protocol(route.get(), RTPROT_KERNEL);
  const Netlink<nl_addr> destination = ToNetlink(to.address);
  nl_addr_set_prefixlen(destination.get(), to.length);
  rtnl_route_set_dst(route.get(), destination.get());
  if (model == nullptr) {
    rtnl_route_set_type(route.get(), RTN_THROW);
    rtnl_route_set_scope(route.get(), RT_SCOPE_UNIVERSE);
    return route;
  }
  rtnl_route_set_scope(route.get(), rtnl_route_get_scope(model));
  rtnl_route_set_pref_src(route.get(), ToNetlink(source).get());
  if (mtu != 0) rtnl_route_set_metric(route.get(), RTAX_MTU, mtu);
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
  if (rtnl_route_get_type(route) == RTN_THROW) return "";
  const auto text = [](const nl_addr* address) {
    std::array<char, 64> buffer{};
    return std::string(nl_addr2str(address, buffer.data(), buffer.size()));
  };
  std::string summary = fmt::format("{} {}", RouteMtu(route), text(rtnl_route_get_pref_src(route)));
  for (int i = 0; i < rtnl_route_get_nnexthops(route); ++i) {
    rtnl_nexthop* hop = rtnl_route_nexthop_n(route, i);
    const nl_addr* gateway = rtnl_route_nh_get_gateway(hop);
    summary += fmt::format(" {} {}", rtnl_route_nh_get_ifindex(hop),
                           text(gateway != nullptr ? gateway : rtnl_route_nh_get_via(hop)));
  }
  return summary;
}

// The routes of one family, on their way from what they are to what they should be.
class RouteSync {
 public:
  static StatusOr<RouteSync> Start(nl_sock* socket, int family) {
    ASSIGN_OR_RETURN(Routes routes, Dump<rtnl_route>("routes", [&](nl_cache** cache) {
                       return rtnl_route_alloc_cache(socket, family, 0, cache);
                     }));
    RouteSync sync(socket, family);
    for (auto& route : routes) {
      const uint32_t table = rtnl_route_get_table(route.get());
      if (rtnl_route_get_family(route.get()) != family ||
          (rtnl_route_get_flags(route.get()) & RTM_F_CLONED) != 0)
        continue;
      if (table == RT_TABLE_MAIN) {
        sync.main_.push_back(std::move(route));
      } else if (table == kGroupTable || table == kOutboundTable) {
        const Prefix to = DestinationOf(route.get());
        sync.stale_[{table, to}] = std::move(route);
      }
    }
    return sync;
  }

  // A VIP of another family than the backend's address gets no route, so the host serves itself.
  Status AddGroup(const HostPlan& plan, uint32_t mtu) {
    has_group_ = plan.address.family() == family_;
    for (const auto* addresses : {&plan.peers, &plan.vips}) {
      for (const IpAddress& to : *addresses) {
        rtnl_route* model =
            has_group_ && to.family() == family_ ? BestRoute(main_, HostPrefix(to)) : nullptr;
        if (model == nullptr) continue;
        const uint32_t path_mtu = RouteMtu(model) != 0 ? std::min(mtu, RouteMtu(model)) : mtu;
        RETURN_IF_ERROR(Want(NewRoute(kGroupTable, HostPrefix(to), model, plan.address,
                                      path_mtu - plan.WrapSize())));
      }
    }
    return OkStatus();
  }

  // The stream to the controller must not depend on an SLB.
  Status AddOutbound(const HostPlan& plan) {
    const auto vip = std::ranges::find(plan.outbound.vips, family_, &IpAddress::family);
    if (vip == plan.outbound.vips.end()) return OkStatus();
    has_outbound_ = true;
    std::map<Prefix, rtnl_route*> models;
    for (const Prefix& subnet : plan.outbound.to) {
      if (subnet.address.family() != family_) continue;
      models[subnet] = BestRoute(main_, subnet);
      for (const auto& route : main_) {
        const Prefix inner = DestinationOf(route.get());
        const bool link_only = inner.address.IsLinkLocalV6();
        if (Covers(subnet, inner)) models[inner] = link_only ? nullptr : BestRoute(main_, inner);
      }
    }
    for (const Endpoint& controller : plan.Controllers()) {
      if (controller.address.family() == family_) models[HostPrefix(controller.address)] = nullptr;
    }
    for (const auto& [to, model] : models) {
      RETURN_IF_ERROR(
          Want(NewRoute(kOutboundTable, to, model, *vip, model != nullptr ? RouteMtu(model) : 0)));
    }
    return OkStatus();
  }

  Status Finish() {
    for (const auto& [key, route] : stale_) rtnl_route_delete(socket_, route.get(), 0);
    return SetRules(socket_, family_, has_group_, has_outbound_);
  }

 private:
  RouteSync(nl_sock* socket, int family) : socket_(socket), family_(family) {}

  Status Want(const Netlink<rtnl_route>& route) {
    const Prefix to = DestinationOf(route.get());
    const auto present = stale_.extract({rtnl_route_get_table(route.get()), to});
    if (present && RouteSummary(present.mapped().get()) == RouteSummary(route.get()))
      return OkStatus();
    return NetlinkStatus(rtnl_route_add(socket_, route.get(), NLM_F_REPLACE),
                         "cannot add a route to " + to.ToString());
  }

  nl_sock* socket_;
  int family_;
  bool has_group_ = false;
  bool has_outbound_ = false;
  Routes main_;
  std::map<std::pair<uint32_t, Prefix>, Netlink<rtnl_route>> stale_;
};

}  // namespace

Status SetHostRoutes(nl_sock* socket, const HostPlan& plan, uint32_t mtu) {
  for (const int family : {AF_INET, AF_INET6}) {
    ASSIGN_OR_RETURN(RouteSync routes, RouteSync::Start(socket, family));
    RETURN_IF_ERROR(routes.AddGroup(plan, mtu));
    RETURN_IF_ERROR(routes.AddOutbound(plan));
    RETURN_IF_ERROR(routes.Finish());
  }
  return OkStatus();
}

Status RemoveHostRoutes(nl_sock* socket) {
  for (const int family : {AF_INET, AF_INET6}) {
    ASSIGN_OR_RETURN(RouteSync routes, RouteSync::Start(socket, family));
    RETURN_IF_ERROR(routes.Finish());
  }
  return OkStatus();
}

}  // namespace beaver::backend
