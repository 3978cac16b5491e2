// Makes what a service sends look as its client expects: from the VIP and port that it has dialled.
#pragma once

#include "backend-xdp/bpf/client_ports.h"

// Whether the packet, which shows its ports, must change.
__attribute__((noinline)) int find_way_back(const struct flow* flow, struct beaver_way_back* way) {
  if (!flow || !way) return false;
  struct beaver_connection key = {
      {flow->source, flow->source_port, flow->protocol}, flow->destination, flow->destination_port};
  struct beaver_endpoint* origin =
      settings.translates ? bpf_map_lookup_elem(&targets, &key.target) : NULL;
  struct beaver_endpoint* noted = origin ? bpf_map_lookup_elem(&origins, &key) : NULL;
  bool udp = flow->protocol == IPPROTO_UDP;
  if (udp) key.target.address = (struct beaver_address){};
  struct beaver_way_back* known = udp || origin ? bpf_map_lookup_elem(&ways_back, &key) : NULL;
  // A socket that answers from one VIP knows better than the last packet for another.
  if (known && (same_address(&flow->source, &known->origin.address) ||
                find_host(&flow->source) != BEAVER_HOST_VIP)) {
    *way = *known;
    return true;
  }
  if (noted || (origin && find_host(&flow->destination) == BEAVER_HOST_VIP)) origin = noted;
  if (!origin) return false;
  *way = (struct beaver_way_back){*origin, flow->destination_port};
  return true;
}

// The same for any packet. The kernel sends a first fragment first.
__attribute__((noinline)) int find_way_back_of_piece(const struct flow* flow,
                                                     struct beaver_way_back* way) {
  if (!flow || !way) return false;
  struct beaver_datagram datagram = datagram_of(flow, true);
  if (flow->piece == PIECE_LATER) {
    struct beaver_endpoint* origin = bpf_map_lookup_elem(&fragments, &datagram);
    if (origin) way->origin = *origin;
    return origin != NULL;
  }
  bool found = find_way_back(flow, way);
  if (flow->piece == PIECE_WHOLE) return found;
  if (found) {
    struct beaver_endpoint origin = way->origin;  // See find_host.
    bpf_map_update_elem(&fragments, &datagram, &origin, BPF_ANY);
  } else {
    bpf_map_delete_elem(&fragments, &datagram);  // An earlier datagram may have had its id.
  }
  return found;
}

// Like store_address, but it also updates `flow`.
__attribute__((noinline)) int replace_ip_address(struct __sk_buff* packet, struct flow* flow,
                                                 int source, const struct beaver_address* given) {
  if (!flow || !given) return 0;
  struct beaver_address address = *given;
  struct beaver_address* old = source ? &flow->source : &flow->destination;
  __u32 change = address_change(*old, address);
  *old = address;
  if (flow->ipv6) {
    bpf_skb_store_bytes(packet, address_offset(flow, source), &address, sizeof address, 0);
  } else {
    bpf_skb_store_bytes(packet, address_offset(flow, source), &address.words[3], sizeof(__be32), 0);
    bpf_l3_csum_replace(packet, flow->start + offsetof(struct iphdr, check), 0, change, 0);
  }
  return (int)change;
}

// The helpers know whether the NIC has yet to finish the transport's checksum.
static __always_inline void replace_address(struct __sk_buff* packet, struct flow* flow,
                                            bool source, const struct beaver_address* address) {
  __u32 change = replace_ip_address(packet, flow, source, address);
  if (flow->piece == PIECE_LATER || flow->protocol == IPPROTO_ICMP) return;
  bpf_l4_csum_replace(packet, checksum_offset(flow), 0, change,
                      checksum_flags(flow) | BPF_F_PSEUDO_HDR);
}

// `flow` is the packet whose checksum covers the port.
static __always_inline void replace_port(struct __sk_buff* packet, const struct flow* flow,
                                         __u32 offset, __be16 from, __be16 to) {
  if (from == to) return;
  bpf_l4_csum_replace(packet, checksum_offset(flow), from, to, checksum_flags(flow) | sizeof to);
  bpf_skb_store_bytes(packet, offset, &to, sizeof to, 0);
}

// These two also update the addresses in `flow`.

__attribute__((noinline)) int translate_reply(struct __sk_buff* packet, struct flow* flow) {
  struct beaver_way_back way = {};
  if (!flow || !find_way_back_of_piece(flow, &way)) return 0;
  if (same_address(&flow->destination, &way.origin.address))
    replace_address(packet, flow, false, &settings.address);
  replace_address(packet, flow, true, &way.origin.address);
  if (flow->piece == PIECE_LATER) return 0;
  replace_port(packet, flow, flow->transport, flow->source_port, way.origin.port);
  replace_port(packet, flow, flow->transport + sizeof(__be16), flow->destination_port,
               way.client_port);
  return 0;
}

// The client finds its socket by the quote, which must look as it did when it left.
__attribute__((noinline)) int translate_error(struct __sk_buff* packet, struct flow* flow) {
  if (!flow) return 0;
  struct flow quoted = {.start = flow->transport + ICMP_HEADER_SIZE, .ipv6 = flow->ipv6};
  struct beaver_way_back way = {};
  if (!parse_skb_quote(packet, &quoted) || !has_ports(&quoted) || quoted.piece == PIECE_LATER)
    return 0;
  reverse(&quoted);
  if (!find_way_back(&quoted, &way)) return 0;
  reverse(&quoted);
  __u64 change = (__u32)replace_ip_address(packet, &quoted, false, &way.origin.address);
  if (same_address(&quoted.source, &way.origin.address)) {
    change += (__u32)replace_ip_address(packet, &quoted, true, &settings.address);
    replace_address(packet, flow, false, &settings.address);
  }
  // In IPv4, the quoted header's own checksum has made up for it.
  if (flow->ipv6) bpf_l4_csum_replace(packet, checksum_offset(flow), 0, fold(change), 0);
  replace_address(packet, flow, true, &way.origin.address);
  replace_port(packet, flow, quoted.transport, quoted.source_port, way.client_port);
  replace_port(packet, flow, quoted.transport + sizeof(__be16), quoted.destination_port,
               way.origin.port);
  return 0;
}

// For TCP that the host has passed on from elsewhere, before it is translated.
__attribute__((noinline)) int note_forwarded(struct __sk_buff* packet, const struct flow* flow) {
  struct tcphdr tcp;
  if (!flow || bpf_skb_load_bytes(packet, flow->transport, &tcp, sizeof tcp)) return 0;
  struct beaver_connection key = {
      {flow->source, flow->source_port, IPPROTO_TCP}, flow->destination, flow->destination_port};
  bool known = bpf_map_lookup_elem(&forwarded, &key);
  if (!known && !bpf_map_lookup_elem(&targets, &key.target) &&
      find_host(&flow->source) != BEAVER_HOST_VIP)
    return 0;
  __u32 nothing = 0;
  if (tcp.fin) bpf_map_update_elem(&closing, &key, &nothing, BPF_ANY);
  if (tcp.fin || tcp.rst) {
    if (known) bpf_map_delete_elem(&forwarded, &key);
  } else if (!known && (tcp.syn || !bpf_map_lookup_elem(&closing, &key))) {
    bpf_map_update_elem(&forwarded, &key, &nothing, BPF_ANY);
  }
  return 0;
}
