// Which packets a fence keeps out. The short cuts of plain.h are not taken while there is one.
#pragma once

#include "backend-xdp/bpf/parse.h"

// A bit for each port that a service has, on a VIP or as its target.
__u8 service_ports[BEAVER_PORT_BITMAP_BYTES];

// An SLB that has lost the controller knows of no fence, so the backend does not rely on the SLBs.
__attribute__((noinline)) int fence_stops_stamped(const struct flow* outer,
                                                  const struct flow* inner) {
  if (!outer || !inner || settings.fence == BEAVER_FENCE_CLOSED) return true;
  return find_host(&outer->source) != BEAVER_HOST_PEER &&
         find_host(&inner->source) != BEAVER_HOST_PEER;
}

// For one that is not exempt. What has nothing to do with the group still reaches the host.
__attribute__((noinline)) int fence_stops_unstamped(const struct flow* flow) {
  if (!flow) return true;
  if (find_host(&flow->source) == BEAVER_HOST_PEER) return settings.fence == BEAVER_FENCE_CLOSED;
  __u32 port = bpf_ntohs(flow->destination_port);
  barrier_var(port);  // Or the compiler drops the bound below, which 6.1's verifier needs.
  return find_host(&flow->destination) == BEAVER_HOST_VIP ||
         (service_ports[port / 8 % BEAVER_PORT_BITMAP_BYTES] >> port % 8 & 1);
}
