// Leaving packets: stamp those that stay in the group, and leave room for stamps on the others.
#pragma once

#include <linux/pkt_cls.h>

#include "backend-xdp/bpf/exempt.h"
#include "backend-xdp/bpf/replies.h"

#define TCP_OPTION_MSS 0x0204  // Its kind and length.
#define LONGEST_TCP_HEADER 60

struct tunnel {
  struct udphdr udp;
  struct stamp stamp;
} __attribute__((packed, aligned(4)));

struct wrapping {
  struct iphdr ip;
  struct tunnel tunnel;
};

static __always_inline __u32 wrap_size(void) {
  return settings.ipv6 ? BEAVER_WRAP_SIZE_IPV6 : BEAVER_WRAP_SIZE;
}

// `length` is that of the inner packet.
static __always_inline void write_ipv4(struct iphdr* ip, __u32 length, __u8 dscp,
                                       __be32 destination) {
  __u32* words = (void*)ip;
  __u32 first = bpf_htonl(0x45 << 24 | dscp << 16 | (length + BEAVER_WRAP_SIZE));
  __u32 second = bpf_htonl(IPV4_DONT_FRAGMENT);
  __u32 third = bpf_htonl(BEAVER_WRAP_TTL << 24 | IPPROTO_UDP << 16);
  __be32 source = settings.address.words[3];
  __u16 sum = fold((__u64)first + second + third + source + destination);
  words[0] = first;
  words[1] = second;
  words[2] = third;
  ip->check = ~sum;
  ip->saddr = source;
  ip->daddr = destination;
}

static __always_inline void write_tunnel(struct tunnel* tunnel, __u32 length, __u16 hash, bool ipv6,
                                         __u64 id) {
  __u32* words = (void*)tunnel;  // The compiler would write a packed field byte by byte.
  words[0] = bpf_htonl((hash | BEAVER_WRAP_PORT_BITS) << 16 | bpf_ntohs(settings.geneve_port));
  words[1] = bpf_htonl((length + sizeof *tunnel) << 16);
  words[2] = bpf_htonl(ipv6 ? BEAVER_GENEVE_IPV6_WORD : BEAVER_GENEVE_IPV4_WORD);
  words[3] = bpf_htonl(settings.vni << 8);
  words[4] = bpf_htonl(BEAVER_GENEVE_OPTION_WORD);
  words[5] = bpf_htonl(id >> 32);
  words[6] = bpf_htonl((__u32)id);
}

// The same for all of a flow's packets, on either path, so that the fabric keeps them in order.
static __always_inline __u16 hash_flow(__be32 destination, __be16 source_port,
                                       __be16 destination_port) {
  return mix(destination, source_port << 16 | destination_port);
}

// `headers` is the size of IP's and the transport's, which each segment will have.
static __always_inline bool fits_wrapped(struct __sk_buff* packet, __u32 headers) {
  __u32 length = packet->len - ETH_HLEN;
  return length + wrap_size() <= 0xffff &&
         (packet->gso_size ? headers + packet->gso_size : length) + wrap_size() <= settings.mtu;
}

static __always_inline __u32 header_sizes(struct __sk_buff* packet, const struct flow* flow) {
  __u32 size = flow->transport - flow->start;
  struct tcphdr tcp;
  if (flow->protocol != IPPROTO_TCP) return size + sizeof(struct udphdr);
  return size + (bpf_skb_load_bytes(packet, flow->transport, &tcp, sizeof tcp) ? LONGEST_TCP_HEADER
                                                                               : tcp.doff * 4);
}

// The segment size stays: the agent's routes have already made room.
static __always_inline bool prepend(struct __sk_buff* packet, const void* headers, __u32 size,
                                    __u64 family) {
  return !bpf_skb_adjust_room(packet, size, BPF_ADJ_ROOM_MAC,
                              BPF_F_ADJ_ROOM_FIXED_GSO | BPF_F_ADJ_ROOM_ENCAP_L4_UDP | family) &&
         !bpf_skb_store_bytes(packet, ETH_HLEN, headers, size, 0);
}

static __always_inline bool prepend_ipv4(struct __sk_buff* packet, const struct flow* inner,
                                         __u8 dscp, const struct tunnel* tunnel) {
  struct wrapping outer = {.tunnel = *tunnel};
  write_ipv4(&outer.ip, packet->len - ETH_HLEN, dscp, inner->destination.words[3]);
  return prepend(packet, &outer, sizeof outer, BPF_F_ADJ_ROOM_ENCAP_L3_IPV4);
}

// The UDP checksum stays zero, as RFC 6936 allows a tunnel: the inner one is not yet finished.
static __always_inline bool prepend_ipv6(struct __sk_buff* packet, const struct flow* inner,
                                         __u8 dscp, const struct tunnel* tunnel) {
  struct {
    __be32 version_class_label;
    __be16 length;
    __u8 protocol;
    __u8 hop_limit;
    struct beaver_address source;
    struct beaver_address destination;
    struct tunnel tunnel;
  } outer = {bpf_htonl(6U << 28 | dscp << 20 | bpf_ntohs(tunnel->udp.source)),
             tunnel->udp.len,
             IPPROTO_UDP,
             BEAVER_WRAP_TTL,
             settings.address,
             inner->destination,
             *tunnel};
  return prepend(packet, &outer, sizeof outer, BPF_F_ADJ_ROOM_ENCAP_L3_IPV6);
}

// The outer destination is the inner one, so it must be of the backend's own family.
static __always_inline bool wrap(struct __sk_buff* packet, const struct flow* inner, __u64 id) {
  __be16 first_word;
  if (inner->ipv6 != settings.ipv6 || !fits_wrapped(packet, header_sizes(packet, inner)) ||
      bpf_skb_load_bytes(packet, ETH_HLEN, &first_word, sizeof first_word)) {
    return false;
  }
  __u8 dscp = (bpf_ntohs(first_word) >> (inner->ipv6 ? 4 : 0)) & 0xfc;
  // Fragments must stay in order too, and only the first has ports.
  bool whole = inner->piece == PIECE_WHOLE;
  __u16 hash = hash_flow(inner->destination.words[3], whole ? inner->source_port : 0,
                         whole ? inner->destination_port : 0);
  struct tunnel tunnel;
  write_tunnel(&tunnel, packet->len - ETH_HLEN, hash, inner->ipv6, id);
  return inner->ipv6 ? prepend_ipv6(packet, inner, dscp, &tunnel)
                     : prepend_ipv4(packet, inner, dscp, &tunnel);
}

// Makes a client's segments small enough for an SLB to wrap. Linux puts the MSS option first.
static __always_inline void clamp_mss(struct __sk_buff* packet, const struct flow* flow) {
  struct {
    struct tcphdr tcp;
    __be16 option;
    __be16 mss;
  } syn;
  if (bpf_skb_load_bytes(packet, flow->transport, &syn, sizeof syn) || !syn.tcp.syn ||
      syn.tcp.doff < sizeof syn / 4 || syn.option != bpf_htons(TCP_OPTION_MSS)) {
    return;
  }
  __u16 limit = settings.mtu - wrap_size() - ip_header_size(flow->ipv6) - sizeof syn.tcp;
  if (bpf_ntohs(syn.mss) <= limit || find_host(&flow->source) != BEAVER_HOST_VIP) return;
  __be16 mss = bpf_htons(limit);
  bpf_l4_csum_replace(packet, checksum_offset(flow), syn.mss, mss, sizeof mss);
  bpf_skb_store_bytes(packet, flow->transport + sizeof syn - sizeof mss, &mss, sizeof mss, 0);
}

// A packet that cannot be wrapped leaves as it is, and its receiver sees a bypass. But an SLB knows
// a backend only by its configured address, and would stamp any other as if it came from outside.
static __always_inline int send_in_group(struct __sk_buff* packet, const struct flow* flow,
                                         enum beaver_host receiver) {
  struct beaver_cpu* cpu = this_cpu();
  volatile __u64* id = current_sid();
  if (!cpu || !id) return TC_ACT_UNSPEC;
  if (wrap(packet, flow, *id)) {
    cpu->events[BEAVER_EVENT_WRAPPED]++;
  } else if (receiver == BEAVER_HOST_PEER || same_address(&flow->source, &settings.address)) {
    cpu->events[BEAVER_EVENT_UNWRAPPABLE]++;
  } else {
    cpu->events[BEAVER_EVENT_DROP_UNWRAPPABLE]++;
    return TC_ACT_SHOT;
  }
  return TC_ACT_UNSPEC;
}

// The limiter's own datagrams, and the errors for those that came while the agent was down. With a
// stamp they would be a bypass wherever this backend is no member.
__attribute__((noinline)) int is_gossip(struct __sk_buff* packet, const struct flow* flow) {
  if (!flow || packet->ingress_ifindex || find_host(&flow->source) == BEAVER_HOST_VIP ||
      find_host(&flow->destination) == BEAVER_HOST_VIP)
    return false;
  if (flow->protocol == IPPROTO_UDP) return is_limit_port(flow->source_port);
  struct flow quoted = {.start = flow->transport + ICMP_HEADER_SIZE, .ipv6 = flow->ipv6};
  return is_icmp_error(flow) && parse_skb_quote(packet, &quoted) &&
         quoted.protocol == IPPROTO_UDP && is_limit_port(quoted.destination_port);
}

// TC_ACT_UNSPEC passes the packet on to any other filter.
__attribute__((noinline)) int transmit(struct __sk_buff* packet) {
  struct flow flow = {.start = ETH_HLEN, .ipv6 = packet->protocol == bpf_htons(ETH_P_IPV6)};
  if ((!flow.ipv6 && packet->protocol != bpf_htons(ETH_P_IP)) || !parse_skb(packet, &flow) ||
      is_network_control(&flow) ||
      (settings.limit_port && flow.protocol != IPPROTO_TCP && is_gossip(packet, &flow))) {
    return TC_ACT_UNSPEC;
  }
  if (packet->ingress_ifindex && flow.protocol == IPPROTO_TCP && flow.piece != PIECE_LATER)
    note_forwarded(packet, &flow);
  if (settings.translates || settings.has_udp) {
    if (is_icmp_error(&flow)) {
      translate_error(packet, &flow);
    } else {
      translate_reply(packet, &flow);
    }
  }
  enum beaver_host receiver = find_host(&flow.destination);
  if (receiver == BEAVER_HOST_PEER || receiver == BEAVER_HOST_VIP) {
    return send_in_group(packet, &flow, receiver);
  }
  // TCP needs no such rule: its connections are reset, and no new one can open.
  if (settings.fence && flow.protocol == IPPROTO_UDP &&
      find_host(&flow.source) == BEAVER_HOST_VIP) {
    struct beaver_cpu* cpu = this_cpu();
    if (cpu) cpu->events[BEAVER_EVENT_DROP_FENCED]++;
    return TC_ACT_SHOT;
  }
  if (flow.protocol == IPPROTO_TCP && flow.piece != PIECE_LATER) clamp_mss(packet, &flow);
  return TC_ACT_UNSPEC;
}
