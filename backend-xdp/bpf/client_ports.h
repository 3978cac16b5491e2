// A client may use one port for two services, whose flows then look the same to the program behind
// them: if they share a target, or a UDP socket that is bound to all addresses. So the later flow
// gets another client port, and replies.h gives it its own back.
#pragma once

#include "backend-xdp/bpf/sockets.h"

#define CLIENT_PORT_TRIES 4
#define UDP_CLAIM_SECONDS 32  // Then an idle flow's port is free for another.

static __always_inline __u32 this_second(void) { return bpf_ktime_get_coarse_ns() >> 30; }

static __always_inline struct beaver_connection udp_key(__be16 local_port,
                                                        struct beaver_address client,
                                                        __be16 client_port) {
  return (struct beaver_connection){
      {.port = local_port, .protocol = IPPROTO_UDP}, client, client_port};
}

static __always_inline bool leads_back_to(const struct beaver_way_back* way,
                                          const struct beaver_way_back* own) {
  return way->client_port == own->client_port && same_endpoint(&way->origin, &own->origin);
}

// The one that the service sees.
__attribute__((noinline)) int client_port_of(const struct flow* flow) {
  if (!flow) return 0;
  struct beaver_connection key = {destination_of(flow), flow->source, flow->source_port};
  __u32* other = bpf_map_lookup_elem(&client_ports, &key);
  return other ? (__u16)*other : flow->source_port;
}

// These two take `port` for the flow, unless another flow may need it. `is_free` says that none
// does.

__attribute__((noinline)) int claim_udp_port(const struct flow* flow, __u32 target_port, __u32 port,
                                             int is_free) {
  if (!flow) return true;
  bool hairpin = target_port && same_address(&flow->source, &settings.address);
  struct beaver_connection key = udp_key(target_port ? target_port : flow->destination_port,
                                         hairpin ? flow->destination : flow->source, port);
  struct beaver_way_back own = {destination_of(flow), flow->source_port, this_second()};
  struct beaver_way_back* way = bpf_map_lookup_elem(&ways_back, &key);
  if (way && leads_back_to(way, &own)) {
    way->second = own.second;
    return true;
  }
  if (way && !is_free && own.second - way->second < UDP_CLAIM_SECONDS) return false;
  bpf_map_update_elem(&ways_back, &key, &own, BPF_ANY);
  return true;
}

__attribute__((noinline)) int claim_tcp_port(const struct flow* flow, __u32 target_port, __u32 port,
                                             int is_free) {
  if (!flow) return true;
  struct beaver_connection key = {target_of(flow, target_port), flow->source, port};
  struct beaver_way_back own = {destination_of(flow), flow->source_port};
  struct beaver_way_back* way = bpf_map_lookup_elem(&ways_back, &key);
  if (way && leads_back_to(way, &own)) return true;
  if (flow->opens_connection && !is_free) {
    struct beaver_endpoint* origin = bpf_map_lookup_elem(&origins, &key);
    if (!origin) origin = bpf_map_lookup_elem(&targets, &key.target);
    bool repeated =
        !way && port == flow->source_port && origin && same_endpoint(origin, &own.origin);
    if (!repeated) return false;
  }
  if (port != flow->source_port) {
    bpf_map_update_elem(&ways_back, &key, &own, BPF_ANY);
  } else if (way) {
    bpf_map_delete_elem(&ways_back, &key);
  }
  return true;
}

__attribute__((noinline)) int change_client_port(const struct flow* flow, __u32 port) {
  if (!flow) return 0;
  struct beaver_connection key = {destination_of(flow), flow->source, flow->source_port};
  bpf_map_update_elem(&client_ports, &key, &port, BPF_ANY);
  return 0;
}

// The sockets are looked up from here, as a longer chain of calls would overflow the stack.
static __always_inline bool claim_port(struct xdp_md* context, const struct flow* flow,
                                       __u32 target_port, __u32 port) {
  if (flow->protocol == IPPROTO_UDP) {
    return claim_udp_port(flow, target_port, port, false) ||
           (!target_port && !is_bound_to_all(context, flow) &&
            claim_udp_port(flow, target_port, port, true));
  }
  return claim_tcp_port(flow, target_port, port, false) ||
         (!is_connected(context, flow, target_port, port) &&
          claim_tcp_port(flow, target_port, port, true));
}

// For UDP, or for TCP with a target. Returns the port that the service is to see.
static __always_inline __be16 choose_client_port(struct xdp_md* context, const struct flow* flow,
                                                 __u32 target_port) {
  __be16 port = client_port_of(flow);
  for (__u32 i = 0; i < CLIENT_PORT_TRIES; i++) {
    if (claim_port(context, flow, target_port, port)) {
      if (i) change_client_port(flow, port);
      return port;
    }
    port = mix(flow->destination.words[3] + i, port << 16 | flow->destination_port) |
           bpf_htons(0x8000);
  }
  return flow->source_port;
}

__attribute__((noinline)) int store_client_port(struct xdp_md* context, const struct flow* flow,
                                                __u32 chosen) {
  __be16 port = chosen;
  if (!flow || port == flow->source_port) return 0;
  bpf_xdp_store_bytes(context, flow->transport, &port, sizeof port);
  adjust_checksum(context, checksum_offset(flow), port_change(flow->source_port, port),
                  flow->protocol == IPPROTO_UDP);
  return 0;
}

// The same for the reply that an ICMP error quotes.
__attribute__((noinline)) int store_quoted_client_port(struct xdp_md* context,
                                                       const struct flow* quoted, __u32 chosen) {
  __be16 port = chosen;
  if (!quoted || port == quoted->destination_port) return 0;
  bpf_xdp_store_bytes(context, quoted->transport + sizeof port, &port, sizeof port);
  adjust_checksum(context, quoted->start - ICMP_HEADER_SIZE + ICMP_CHECKSUM_OFFSET,
                  port_change(quoted->destination_port, port), false);
  return 0;
}

// The replies to a datagram that has come to the host's own address must leave as they are.
__attribute__((noinline)) int forget_way_back(const struct flow* flow) {
  if (!flow) return 0;
  struct beaver_connection key = udp_key(flow->destination_port, flow->source, flow->source_port);
  if (bpf_map_lookup_elem(&ways_back, &key)) bpf_map_delete_elem(&ways_back, &key);
  return 0;
}
