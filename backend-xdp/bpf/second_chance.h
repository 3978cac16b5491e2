// After the pool has changed, an SLB that has never seen a TCP connection cannot know its backend.
// It says so in the outer port. A backend that does not have the connection sends the packet back,
// where its kernel would have answered with a reset, and the SLB tries the next candidate.
#pragma once

#include "backend-xdp/bpf/nat.h"

// A listening socket does not count. `target_port` is zero for a service that has none.
__attribute__((noinline)) int has_connection(struct xdp_md* context, const struct flow* flow,
                                             __u32 target_port) {
  if (!flow) return true;
  struct beaver_endpoint local = target_port ? target_of(flow, target_port) : destination_of(flow);
  struct bpf_sock_tuple tuple = {};
  struct bpf_sock* socket;
  if (flow->ipv6) {
    __builtin_memcpy(tuple.ipv6.saddr, &flow->source, sizeof flow->source);
    __builtin_memcpy(tuple.ipv6.daddr, &local.address, sizeof local.address);
    tuple.ipv6.sport = flow->source_port;
    tuple.ipv6.dport = local.port;
    socket = bpf_skc_lookup_tcp(context, &tuple, sizeof tuple.ipv6, BPF_F_CURRENT_NETNS, 0);
  } else {
    tuple.ipv4.saddr = flow->source.words[3];
    tuple.ipv4.daddr = local.address.words[3];
    tuple.ipv4.sport = flow->source_port;
    tuple.ipv4.dport = local.port;
    socket = bpf_skc_lookup_tcp(context, &tuple, sizeof tuple.ipv4, BPF_F_CURRENT_NETNS, 0);
  }
  if (!socket) return false;
  bool listening = socket->state == BPF_TCP_LISTEN;
  bpf_sk_release(socket);
  return !listening;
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
