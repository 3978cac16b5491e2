// A backend's routes, in two tables of its own. Each goes the way of a route in the main table.
//
//   - To each peer and VIP, with an MTU that leaves room for the stamp. The rule for this table
//     comes ahead of `local`, so that a packet to a VIP leaves the host.
//   - To the group's `outbound` subnets, with a VIP as the source. This rule comes after `local`.
#pragma once

#include "backend-xdp/config/host_plan.h"
#include "common/netlink.h"

namespace beaver::backend {

// Changes only what differs.
Status SetHostRoutes(nl_sock* socket, const HostPlan& plan, uint32_t mtu);

Status RemoveHostRoutes(nl_sock* socket);

}  // namespace beaver::backend
