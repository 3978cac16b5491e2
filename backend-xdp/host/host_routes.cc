#include "backend-xdp/host/host_routes.h"

#include "backend-xdp/host/host_rules.h"

namespace beaver::backend {
namespace {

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

}  // namespace

// The routes of one family, on their way from what they are to what they should be.
class HostRoutes::Sync {
 public:
  static StatusOr<Sync> Start(nl_sock* socket, RouteReader& reader, int family) {
    Sync sync(socket, family);
    for (const uint32_t table : {kGroupTable, kOutboundTable}) {
      ASSIGN_OR_RETURN(Routes routes,
                       reader.List(family, table, [](const Prefix&) { return true; }));
      for (auto& route : routes) {
        const Prefix to = DestinationOf(route.get());
        sync.stale_[{table, to}] = std::move(route);
      }
    }
    return sync;
  }

  // A VIP of another family than the backend's address gets no route, so the host serves itself.
  Status AddGroup(RouteReader& reader, const HostPlan& plan, uint32_t mtu) {
    for (const auto* addresses : {&plan.peers, &plan.vips}) {
      for (const IpAddress& to : *addresses) {
        if (to.family() != family_) continue;
        ASSIGN_OR_RETURN(const Netlink<rtnl_route> model, reader.FindInMain(to));
        if (!model) continue;
        const uint32_t path_mtu =
            RouteMtu(model.get()) != 0 ? std::min(mtu, RouteMtu(model.get())) : mtu;
        RETURN_IF_ERROR(Want(NewRoute(kGroupTable, HostPrefix(to), model.get(), plan.address,
                                      path_mtu - plan.WrapSize())));
      }
    }
    return OkStatus();
  }

  // The stream to the controller must not depend on an SLB.
  Status AddOutbound(const HostPlan& plan, const IpAddress& vip, const Routes& main) {
    std::map<Prefix, rtnl_route*> models;
    for (const auto& route : main) {
      const Prefix inner = DestinationOf(route.get());
      if (std::ranges::none_of(plan.outbound.to,
                               [&](const Prefix& subnet) { return Covers(subnet, inner); }))
        continue;
      rtnl_route*& best = models[inner];
      if (best == nullptr || rtnl_route_get_priority(route.get()) < rtnl_route_get_priority(best))
        best = route.get();
    }
    for (auto& [to, model] : models) {
      if (to.address.IsLinkLocalV6() || rtnl_route_get_type(model) != RTN_UNICAST) model = nullptr;
    }
    for (const Prefix& subnet : plan.outbound.to) {
      if (subnet.address.family() == family_) models.emplace(subnet, BestRoute(main, subnet));
    }
    for (const Endpoint& controller : plan.Controllers()) {
      if (controller.address.family() == family_) models[HostPrefix(controller.address)] = nullptr;
    }
    for (const auto& [to, model] : models) {
      RETURN_IF_ERROR(
          Want(NewRoute(kOutboundTable, to, model, vip, model != nullptr ? RouteMtu(model) : 0)));
    }
    return OkStatus();
  }

  void Finish() {
    for (const auto& [key, route] : stale_) rtnl_route_delete(socket_, route.get(), 0);
  }

 private:
  Sync(nl_sock* socket, int family) : socket_(socket), family_(family) {}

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
  std::map<std::pair<uint32_t, Prefix>, Netlink<rtnl_route>> stale_;
};

bool HostRoutes::TouchesOutbound(const Prefix& route) const {
  return std::ranges::any_of(outbound_, [&](const Prefix& subnet) {
    return Covers(subnet, route) || Covers(route, subnet);
  });
}

Status HostRoutes::Set(nl_sock* socket, const HostPlan& plan, uint32_t mtu) {
  constexpr int kRestPerWork = 10;
  const auto start = SteadyClock::now();
  destinations_ = {plan.peers.begin(), plan.peers.end()};
  destinations_.insert(plan.vips.begin(), plan.vips.end());
  if (std::exchange(outbound_, plan.outbound.to) != plan.outbound.to) near_outbound_.clear();
  for (const int family : {AF_INET, AF_INET6}) {
    const bool group = plan.address.family() == family;
    const auto vip = std::ranges::find(plan.outbound.vips, family, &IpAddress::family);
    const bool outbound = vip != plan.outbound.vips.end();
    RETURN_IF_ERROR(SetHostRules(socket, family, group, outbound));
    ASSIGN_OR_RETURN(Sync routes, Sync::Start(socket, reader_, family));
    if (group) RETURN_IF_ERROR(routes.AddGroup(reader_, plan, mtu));
    if (outbound && !near_outbound_.contains(family)) {
      ASSIGN_OR_RETURN(
          near_outbound_[family],
          reader_.List(family, RT_TABLE_MAIN, std::bind_front(&HostRoutes::TouchesOutbound, this)));
    }
    if (outbound) RETURN_IF_ERROR(routes.AddOutbound(plan, *vip, near_outbound_[family]));
    routes.Finish();
  }
  next_look_ = std::max(next_look_, start + kRestPerWork * (SteadyClock::now() - start));
  return OkStatus();
}

Status HostRoutes::Remove(nl_sock* socket) {
  destinations_.clear();
  outbound_.clear();
  for (const int family : {AF_INET, AF_INET6}) {
    ASSIGN_OR_RETURN(Sync routes, Sync::Start(socket, reader_, family));
    routes.Finish();
    RETURN_IF_ERROR(SetHostRules(socket, family, false, false));
  }
  return OkStatus();
}

StatusOr<std::set<IpAddress>> HostRoutes::ListLocal() {
  std::set<IpAddress> local;
  const auto note = [&](const Prefix& to) { return local.insert(to.address), false; };
  for (const int family : {AF_INET, AF_INET6})
    RETURN_IF_ERROR(reader_.List(family, RT_TABLE_LOCAL, note).status());
  return local;
}

bool HostRoutes::TakeChange() {
  const auto matters = [&](const Prefix& route) {
    const auto first = destinations_.lower_bound(route.address);
    return (first != destinations_.end() && route.Contains(*first)) || TouchesOutbound(route);
  };
  if (SteadyClock::now() < next_look_ || !reader_.TakeChange(matters)) return false;
  near_outbound_.clear();
  return true;
}

}  // namespace beaver::backend
