// One small bounds-checked parser per header.
#pragma once

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/tcp.h>
#include <linux/udp.h>
#include <stdbool.h>

#include "backend-xdp/bpf/maps.h"
#include "proto/geneve.h"

#define IPV4_FRAGMENT_OFFSET 0x1fff
#define IPV4_MORE_FRAGMENTS 0x2000
#define IPV4_DONT_FRAGMENT 0x4000

struct cursor {
  void* position;
  void* end;
};

struct stamp {
  __be32 kind;
  __be32 vni;
  __be32 option;
  __be64 sid;
} __attribute__((packed));

// What the programs need to know of an IP packet of either family.
struct flow {
  struct beaver_address source;
  struct beaver_address destination;
  __u32 length;
  __be16 source_port;  // The ports are zero if the packet shows none.
  __be16 destination_port;
  __u8 protocol;
  __u8 icmp_type;
  bool opens_connection;
  bool plain_ipv4;  // With no options, and not a fragment.
};

// Returns the next `size` bytes and moves past them, or returns NULL.
static __always_inline void* take(struct cursor* cursor, __u32 size) {
  void* start = cursor->position;
  if (start + size > cursor->end) return NULL;
  cursor->position = start + size;
  return start;
}

static __always_inline bool parse_transport(struct cursor* cursor, struct flow* flow) {
  if (flow->protocol == IPPROTO_TCP) {
    struct tcphdr* tcp = take(cursor, sizeof *tcp);
    if (!tcp) return false;
    flow->source_port = tcp->source;
    flow->destination_port = tcp->dest;
    flow->opens_connection = tcp->syn && !tcp->ack;
  } else if (flow->protocol == IPPROTO_UDP) {
    struct udphdr* udp = take(cursor, sizeof *udp);
    if (!udp) return false;
    flow->source_port = udp->source;
    flow->destination_port = udp->dest;
  } else if (flow->protocol == IPPROTO_ICMPV6) {
    __u8* type = take(cursor, 1);
    if (!type) return false;
    flow->icmp_type = *type;
  }
  return true;
}

static __always_inline bool parse_ipv4(struct cursor* cursor, struct flow* flow) {
  struct iphdr* ip = take(cursor, sizeof *ip);
  if (!ip || ip->version != 4) return false;
  __u32 header_size = ip->ihl * 4;
  __u16 fragment = bpf_ntohs(ip->frag_off);
  flow->source = map_ipv4(ip->saddr);
  flow->destination = map_ipv4(ip->daddr);
  flow->protocol = ip->protocol;
  flow->length = bpf_ntohs(ip->tot_len);
  flow->plain_ipv4 =
      header_size == sizeof *ip && !(fragment & (IPV4_FRAGMENT_OFFSET | IPV4_MORE_FRAGMENTS));
  if (header_size < sizeof *ip) return false;
  cursor->position = (void*)ip + header_size;
  return (fragment & IPV4_FRAGMENT_OFFSET) || parse_transport(cursor, flow);
}

static __always_inline bool parse_ipv6(struct cursor* cursor, struct flow* flow) {
  struct ipv6hdr* ip = take(cursor, sizeof *ip);
  if (!ip || ip->version != 6) return false;
  __builtin_memcpy(&flow->source, &ip->saddr, sizeof flow->source);
  __builtin_memcpy(&flow->destination, &ip->daddr, sizeof flow->destination);
  flow->protocol = ip->nexthdr;
  flow->length = sizeof *ip + bpf_ntohs(ip->payload_len);
  if (flow->protocol == IPPROTO_HOPOPTS) {  // Multicast listener messages have this header.
    struct ipv6_opt_hdr* options = take(cursor, sizeof *options);
    if (!options) return false;
    flow->protocol = options->nexthdr;
    cursor->position = (void*)options + (__u64)(options->hdrlen + 1) * 8;
  }
  return parse_transport(cursor, flow);
}

static __always_inline bool same_address(const struct beaver_address* a,
                                         const struct beaver_address* b) {
  return !((a->words[0] ^ b->words[0]) | (a->words[1] ^ b->words[1]) | (a->words[2] ^ b->words[2]) |
           (a->words[3] ^ b->words[3]));
}
