// After the pool has changed, an SLB that has never seen a TCP connection cannot know its backend.
// It says so in the outer port. A backend that does not have the connection sends the packet back,
// where its kernel would have answered with a reset, and the SLB tries the next candidate.
#pragma once

#include "backend-xdp/bpf/client_ports.h"

// `target_port` is zero for a service that has none.
static __always_inline bool has_connection(struct xdp_md* context, const struct flow* flow,
                                           __u32 target_port) {
  return is_connected(context, flow, target_port, client_port_of(flow));
}

// An SLB's probe is for the SLB itself, so one that has been turned around is none.
static __always_inline bool is_probe(const struct flow* outer, const struct flow* inner) {
  return inner->protocol == BEAVER_PROBE_PROTOCOL &&
         same_address(&inner->destination, &outer->source) &&
         !(outer->source_port & bpf_htons(BEAVER_WRAP_PORT_SURE));
}

// Makes the frame ready for XDP_TX. Its port then says "sure", so nobody sends it back once more.
__attribute__((noinline)) int turn_around(struct xdp_md* context, const struct flow* outer) {
  __u8 macs[3][ETH_ALEN];
  if (!outer || bpf_xdp_load_bytes(context, 0, macs, 2 * ETH_ALEN)) return 0;
  __builtin_memcpy(macs[2], macs[0], ETH_ALEN);
  bpf_xdp_store_bytes(context, 0, macs[1], 2 * ETH_ALEN);
  store_address(context, outer, true, outer->destination);
  store_address(context, outer, false, outer->source);
  __be16 port = outer->source_port | bpf_htons(BEAVER_WRAP_PORT_SURE);
  bpf_xdp_store_bytes(context, outer->transport, &port, sizeof port);
  adjust_checksum(context, checksum_offset(outer), port_change(outer->source_port, port), true);
  return 0;
}
