// The lab's namespaces, links and routes. Nothing here touches the host's own network.
#pragma once

#include "tools/lab/spec.h"

namespace beaver::lab {

// An SLB's DPDK port. Every other interface outside the router is eth0.
inline constexpr const char* kDataInterface = "data0";

// Two tap devices that a delay line has to join.
struct DelayedLink {
  Host host;
  Nanos delay;
  // The taps, on that host and on the primary's router.
  std::string interface = "eth0";
  std::string router_port = host.Name();
};
std::vector<DelayedLink> DelayedLinks(const Spec& spec);

Status BuildNetwork(const Spec& spec);
// Plugs these hosts of one site in, or pulls their cables.
Status SetPlugged(const Spec& site, const std::vector<Host>& hosts, bool plugged);
Status RemoveNetwork(const Spec& spec);

// Makes the router spread traffic for the VIPs over these SLBs, unless BGP does that.
Status RouteVips(const Spec& spec, const std::vector<Host>& slbs);

// With BGP: whether the router has learnt the VIPs from this SLB.
Status CheckVipsRouted(const Spec& spec, const Host& slb);

}  // namespace beaver::lab
