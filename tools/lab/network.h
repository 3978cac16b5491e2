// The lab's namespaces, links and routes. Nothing here touches the host's own network.
#pragma once

#include "tools/lab/spec.h"

namespace beaver::lab {

// An SLB's DPDK port. Every other interface outside the router is eth0.
inline constexpr const char* kDataInterface = "data0";

// Two tap devices that a delay line has to join.
struct DelayedLink {
  Host host;  // Its eth0 is one tap, and the router's port of the host's name the other.
  Nanos delay;
};
std::vector<DelayedLink> DelayedLinks(const Spec& spec);

Status BuildNetwork(const Spec& spec);
Status RemoveNetwork(const Spec& spec);

// Makes the router spread traffic for the VIPs over these SLBs, unless BGP does that.
Status RouteVips(const Spec& spec, const std::vector<Host>& slbs);

// With BGP: whether the router has learnt the VIPs from this SLB.
Status CheckVipsRouted(const Spec& spec, const Host& slb);

}  // namespace beaver::lab
