// A backend's routes, in two tables of its own. Each goes the way of a route in the main table.
//
//   - To each peer and VIP, with an MTU that leaves room for the stamp. The rule for this table
//     comes ahead of `local`, so that a packet to a VIP leaves the host.
//   - To the group's `outbound` subnets, with a VIP as the source. This rule comes after `local`.
#pragma once

#include <map>
#include <set>

#include "backend-xdp/config/host_plan.h"
#include "backend-xdp/host/route_reader.h"

namespace beaver::backend {

// Keeps those routes, and their rules, in step with the plan and with the main table.
class HostRoutes {
 public:
  explicit HostRoutes(RouteReader reader) : reader_(std::move(reader)) {}

  // These change only what differs.
  Status Set(nl_sock* socket, const HostPlan& plan, uint32_t mtu);
  Status Remove(nl_sock* socket);

  // Whether the main table has changed in a way that makes Set due. It says so seldom enough that
  // Set takes a tenth of the time at most.
  bool TakeChange();
  // The addresses that the table `local` has a route for.
  StatusOr<std::set<IpAddress>> ListLocal();
  // The kernel drops routes with no word when their link or address goes.
  void NoteLinkChange() { near_outbound_.clear(); }

 private:
  class Sync;

  bool TouchesOutbound(const Prefix& route) const;

  RouteReader reader_;
  std::set<IpAddress> destinations_;
  std::vector<Prefix> outbound_;
  std::map<int, Routes> near_outbound_;  // By family: the main routes that overlap `outbound_`.
  SteadyClock::time_point next_look_;
};

}  // namespace beaver::backend
