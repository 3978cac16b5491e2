// Leaving packets: stamp those that stay in the group, and leave room for stamps on the others.
#pragma once

#include <linux/pkt_cls.h>

#include "backend-xdp/bpf/parse.h"

#define TCP_OPTION_MSS 0x0204  // Its kind and length.
#define LONGEST_IP_AND_TCP_HEADERS 120

struct outer_headers {
  struct iphdr ip;
  struct udphdr udp;
  struct stamp stamp;
} __attribute__((packed, aligned(4)));

static __always_inline __sum16 ipv4_checksum(const void* header) {
  const __u16* words = header;
  __u32 sum = 0;
  for (__u32 i = 0; i < sizeof(struct iphdr) / 2; i++) sum += words[i];
  sum = (sum & 0xffff) + (sum >> 16);
  return ~(sum + (sum >> 16));
}

// The size of the IP packets that this will be on the wire, after any segmentation.
static __always_inline __u32 wire_size(struct __sk_buff* packet, const struct iphdr* ip) {
  if (!packet->gso_size) return packet->len - ETH_HLEN;
  __u32 headers = ip->ihl * 4;
  struct tcphdr tcp;
  if (ip->protocol != IPPROTO_TCP) return headers + sizeof(struct udphdr) + packet->gso_size;
  if (bpf_skb_load_bytes(packet, ETH_HLEN + headers, &tcp, sizeof tcp)) {
    return LONGEST_IP_AND_TCP_HEADERS + packet->gso_size;
  }
  return headers + tcp.doff * 4 + packet->gso_size;
}

// A packet that cannot be wrapped leaves as it is. Its receiver then sees a bypass, which is safe.
static __always_inline enum beaver_event wrap(struct __sk_buff* packet, const struct iphdr* inner,
                                              __u64 id) {
  __u32 length = packet->len - ETH_HLEN + BEAVER_WRAP_SIZE;
  if (length > 0xffff || wire_size(packet, inner) + BEAVER_WRAP_SIZE > settings.mtu) {
    return BEAVER_EVENT_UNWRAPPABLE;
  }
  struct outer_headers outer = {
      .ip = {.version = 4,
             .ihl = sizeof outer.ip / 4,
             .tos = inner->tos & 0xfc,
             .tot_len = bpf_htons(length),
             .frag_off = bpf_htons(IPV4_DONT_FRAGMENT),
             .ttl = BEAVER_WRAP_TTL,
             .protocol = IPPROTO_UDP,
             .saddr = settings.address,
             .daddr = inner->daddr},
      .udp = {.source = bpf_htons(bpf_get_hash_recalc(packet) | BEAVER_WRAP_PORT_BITS),
              .dest = settings.geneve_port,
              .len = bpf_htons(length - sizeof outer.ip)},
      .stamp = {bpf_htonl(BEAVER_GENEVE_IPV4_WORD), bpf_htonl(settings.vni << 8),
                bpf_htonl(BEAVER_GENEVE_OPTION_WORD), bpf_cpu_to_be64(id)},
  };
  outer.ip.check = ipv4_checksum(&outer);
  // The segment size stays: the agent's routes have already made room.
  if (bpf_skb_adjust_room(
          packet, sizeof outer, BPF_ADJ_ROOM_MAC,
          BPF_F_ADJ_ROOM_FIXED_GSO | BPF_F_ADJ_ROOM_ENCAP_L3_IPV4 | BPF_F_ADJ_ROOM_ENCAP_L4_UDP)) {
    return BEAVER_EVENT_UNWRAPPABLE;
  }
  bpf_skb_store_bytes(packet, ETH_HLEN, &outer, sizeof outer, 0);
  return BEAVER_EVENT_WRAPPED;
}

// Makes a client's segments small enough for an SLB to wrap. Linux puts the MSS option first.
static __always_inline void clamp_mss(struct __sk_buff* packet, const struct iphdr* ip) {
  struct {
    struct tcphdr tcp;
    __be16 option;
    __be16 mss;
  } syn;
  __u32 offset = ETH_HLEN + ip->ihl * 4;
  if (bpf_skb_load_bytes(packet, offset, &syn, sizeof syn) || !syn.tcp.syn ||
      syn.tcp.doff < sizeof syn / 4 || syn.option != bpf_htons(TCP_OPTION_MSS)) {
    return;
  }
  __u16 limit = settings.mtu - BEAVER_WRAP_SIZE - sizeof *ip - sizeof syn.tcp;
  struct beaver_address source = map_ipv4(ip->saddr);
  if (bpf_ntohs(syn.mss) <= limit || find_host(&source) != BEAVER_HOST_VIP) return;
  __be16 mss = bpf_htons(limit);
  bpf_l4_csum_replace(packet, offset + offsetof(struct tcphdr, check), syn.mss, mss, sizeof mss);
  bpf_skb_store_bytes(packet, offset + sizeof syn - sizeof mss, &mss, sizeof mss, 0);
}

static __always_inline void transmit(struct __sk_buff* packet) {
  struct iphdr ip;
  if (packet->protocol != bpf_htons(ETH_P_IP) ||
      bpf_skb_load_bytes(packet, ETH_HLEN, &ip, sizeof ip)) {
    return;
  }
  struct beaver_address destination = map_ipv4(ip.daddr);
  enum beaver_host receiver = find_host(&destination);
  if (receiver == BEAVER_HOST_PEER || receiver == BEAVER_HOST_VIP) {
    struct beaver_cpu* cpu = this_cpu();
    volatile __u64* id = current_sid();
    if (cpu && id) cpu->events[wrap(packet, &ip, *id)]++;
  } else if (ip.protocol == IPPROTO_TCP && !(ip.frag_off & bpf_htons(IPV4_FRAGMENT_OFFSET))) {
    clamp_mss(packet, &ip);
  }
}
