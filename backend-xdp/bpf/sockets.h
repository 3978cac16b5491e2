// What the host has for an arriving packet.
#pragma once

#include "backend-xdp/bpf/nat.h"

#define FAMILY_IPV4 2  // AF_INET, which the kernel's headers lack.

static __always_inline struct beaver_endpoint local_end_of(const struct flow* flow,
                                                           __u32 target_port) {
  return target_port ? target_of(flow, target_port) : destination_of(flow);
}

// The caller releases it.
static __always_inline struct bpf_sock* find_socket(struct xdp_md* context, bool tcp, bool ipv6,
                                                    const struct beaver_connection* ends) {
  struct bpf_sock_tuple tuple = {};
  if (ipv6) {
    __builtin_memcpy(tuple.ipv6.saddr, &ends->client, sizeof ends->client);
    __builtin_memcpy(tuple.ipv6.daddr, &ends->target.address, sizeof ends->target.address);
    tuple.ipv6.sport = ends->client_port;
    tuple.ipv6.dport = ends->target.port;
    return (tcp ? bpf_skc_lookup_tcp : bpf_sk_lookup_udp)(context, &tuple, sizeof tuple.ipv6,
                                                          BPF_F_CURRENT_NETNS, 0);
  }
  tuple.ipv4.saddr = ends->client.words[3];
  tuple.ipv4.daddr = ends->target.address.words[3];
  tuple.ipv4.sport = ends->client_port;
  tuple.ipv4.dport = ends->target.port;
  return (tcp ? bpf_skc_lookup_tcp : bpf_sk_lookup_udp)(context, &tuple, sizeof tuple.ipv4,
                                                        BPF_F_CURRENT_NETNS, 0);
}

// For TCP, as if it came from `client_port`. A listening socket does not count.
__attribute__((noinline)) int is_connected(struct xdp_md* context, const struct flow* flow,
                                           __u32 target_port, __u32 client_port) {
  if (!flow) return true;
  struct beaver_connection ends = {local_end_of(flow, target_port), flow->source, client_port};
  struct bpf_sock* socket = find_socket(context, true, flow->ipv6, &ends);
  if (socket) {
    bool listening = socket->state == BPF_TCP_LISTEN;
    bpf_sk_release(socket);
    if (!listening) return true;
  }
  if (bpf_map_lookup_elem(&forwarded, &ends)) return true;
  return bpf_map_lookup_elem(&closing, &ends) != NULL;
}

// For UDP.
__attribute__((noinline)) int is_bound_to_all(struct xdp_md* context, const struct flow* flow) {
  if (!flow) return false;
  struct beaver_connection ends = {destination_of(flow), flow->source, flow->source_port};
  struct bpf_sock* socket = find_socket(context, false, flow->ipv6, &ends);
  if (!socket) return false;
  __u32 bound = socket->src_ip4;
  if (socket->family != FAMILY_IPV4) {
    bound = socket->src_ip6[0];
    barrier_var(bound);  // So that each word is read by itself, as the verifier demands.
    bound |= socket->src_ip6[1];
    barrier_var(bound);
    bound |= socket->src_ip6[2];
    barrier_var(bound);
    bound |= socket->src_ip6[3];
  }
  bpf_sk_release(socket);
  return !bound;
}
