// One small bounds-checked parser per header, for XDP and for socket buffers alike.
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
#include "proto/wire/geneve.h"

#define IPV4_FRAGMENT_OFFSET 0x1fff
#define IPV4_MORE_FRAGMENTS 0x2000
#define IPV4_DONT_FRAGMENT 0x4000
#define IPV6_FRAGMENT_OFFSET 0xfff8
#define IPV6_MORE_FRAGMENTS 0x0001
#define ICMP_HEADER_SIZE 8
#define ICMP_CHECKSUM_OFFSET 2
#define LONGEST_HEADERS 16384
// The verifier needs a bound. A packet with more is delivered, but shows no ports.
#define MOST_EXTENSION_HEADERS 12

// Where the bytes are. The compiler knows `is_xdp`, so no use tests it.
struct bytes {
  void* context;
  bool is_xdp;
};

struct stamp {
  __be32 kind;
  __be32 vni;
  __be32 option;
  __be64 sid;
} __attribute__((packed, aligned(4)));

enum piece { PIECE_WHOLE, PIECE_FIRST, PIECE_LATER };

// What the programs need to know of an IP packet of either family.
struct flow {
  struct beaver_address source;
  struct beaver_address destination;
  __be16 source_port;  // The ports are zero if the packet shows none.
  __be16 destination_port;
  __u32 length;
  __u32 fragment_id;
  __u16 start;      // Where the IP header is.
  __u16 transport;  // Where the header after it and its extensions is.
  __u8 protocol;
  __u8 icmp_type;
  __u8 piece;
  bool ipv6;
  bool opens_connection;
  __u8 unused[3];  // Older verifiers want every byte of an argument set.
} __attribute__((aligned(8)));

// XDP reads in place, as a helper call costs more than all the rest of a header's parsing. It sees
// only a frame's first buffer, which is about a page.
static __always_inline bool load(struct bytes bytes, __u32 offset, void* to, __u32 size) {
  if (!bytes.is_xdp) return !bpf_skb_load_bytes(bytes.context, offset, to, size);
  struct xdp_md* context = bytes.context;
  __u64 checked = offset;
  barrier_var(checked);  // So that the verifier sees the bound on the register that is added.
  if (checked > LONGEST_HEADERS) return false;
  void* from = (void*)(long)context->data + checked;
  if (from + size > (void*)(long)context->data_end) return false;
  __builtin_memcpy(to, __builtin_assume_aligned(from, 4), size);
  return true;
}

static __always_inline bool has_ports(const struct flow* flow) {
  return flow->protocol == IPPROTO_TCP || flow->protocol == IPPROTO_UDP;
}

static __always_inline bool is_icmp(const struct flow* flow) {
  return flow->protocol == (flow->ipv6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP);
}

static __always_inline bool is_icmp_error(const struct flow* flow) {
  __u8 type = flow->icmp_type;
  return is_icmp(flow) && flow->piece == PIECE_WHOLE &&
         (flow->ipv6 ? type >= 1 && type <= 4 : type == 3 || type == 11 || type == 12);
}

__attribute__((noinline)) int reverse(struct flow* flow) {
  if (!flow) return 0;
  struct beaver_endpoint source = {flow->source, flow->source_port};
  flow->source = flow->destination;
  flow->source_port = flow->destination_port;
  flow->destination = source.address;
  flow->destination_port = source.port;
  return 0;
}

static __always_inline __u32 ip_header_size(bool ipv6) {
  return ipv6 ? sizeof(struct ipv6hdr) : sizeof(struct iphdr);
}

static __always_inline __u8 piece_of(bool later, bool more) {
  if (later) return PIECE_LATER;
  return more ? PIECE_FIRST : PIECE_WHOLE;
}

static __always_inline bool parse_ipv4(struct bytes bytes, struct flow* flow) {
  struct iphdr ip;
  if (!load(bytes, flow->start, &ip, sizeof ip) || ip.version != 4 || ip.ihl * 4 < sizeof ip) {
    return false;
  }
  __u16 fragment = bpf_ntohs(ip.frag_off);
  flow->source = map_ipv4(ip.saddr);
  flow->destination = map_ipv4(ip.daddr);
  flow->protocol = ip.protocol;
  flow->length = bpf_ntohs(ip.tot_len);
  flow->piece = piece_of(fragment & IPV4_FRAGMENT_OFFSET, fragment & IPV4_MORE_FRAGMENTS);
  flow->fragment_id = ip.protocol << 16 | ip.id;
  flow->transport = flow->start + ip.ihl * 4;
  return true;
}

// All but ESP, which hides what follows it. 139 and 140 are HIP and Shim6; 253 and 254 are for
// experiments.
static __always_inline bool is_extension_header(__u8 type) {
  return type == IPPROTO_HOPOPTS || type == IPPROTO_ROUTING || type == IPPROTO_FRAGMENT ||
         type == IPPROTO_AH || type == IPPROTO_DSTOPTS || type == IPPROTO_MH || type == 139 ||
         type == 140 || type == 253 || type == 254;
}

static __always_inline bool parse_ipv6(struct bytes bytes, struct flow* flow) {
  struct ipv6hdr ip;
  if (!load(bytes, flow->start, &ip, sizeof ip) || ip.version != 6) return false;
  __builtin_memcpy(&flow->source, &ip.saddr, sizeof flow->source);
  __builtin_memcpy(&flow->destination, &ip.daddr, sizeof flow->destination);
  if (is_ipv4(&flow->source) || is_ipv4(&flow->destination)) return false;
  flow->protocol = ip.nexthdr;
  flow->length = sizeof ip + bpf_ntohs(ip.payload_len);
  flow->transport = flow->start + sizeof ip;
  for (int i = 0; i < MOST_EXTENSION_HEADERS; i++) {
    // Read afresh, or the verifier would follow each type's path through all the later rounds.
    __u8 type = *(volatile __u8*)&flow->protocol;
    if (!is_extension_header(type) || flow->piece == PIECE_LATER) break;
    struct {
      __u8 next;
      __u8 length;
      __be16 fragment;
      __u32 id;
    } header;
    if (!load(bytes, flow->transport, &header, sizeof header)) return false;
    if (type == IPPROTO_FRAGMENT) {
      __u16 fragment = bpf_ntohs(header.fragment);
      flow->piece = piece_of(fragment & IPV6_FRAGMENT_OFFSET, fragment & IPV6_MORE_FRAGMENTS);
      flow->fragment_id = header.id;
      flow->transport += sizeof header;
    } else {
      flow->transport += type == IPPROTO_AH ? (header.length + 2) * 4 : (header.length + 1) * 8;
    }
    flow->protocol = header.next;
  }
  return true;
}

// An ICMP error's quote may end just after the ports.
static __always_inline bool parse_transport(struct bytes bytes, struct flow* flow, bool quoted) {
  if (is_icmp(flow)) return load(bytes, flow->transport, &flow->icmp_type, 1) || !flow->ipv6;
  if (!has_ports(flow)) return true;
  struct tcphdr header;
  if (quoted) {
    if (!load(bytes, flow->transport, &header, 2 * sizeof header.source)) return false;
  } else if (flow->protocol == IPPROTO_UDP) {
    if (!load(bytes, flow->transport, &header, sizeof(struct udphdr))) return false;
  } else {
    if (!load(bytes, flow->transport, &header, sizeof header)) return false;
    flow->opens_connection = header.syn && !header.ack;
  }
  flow->source_port = header.source;
  flow->destination_port = header.dest;
  return true;
}

// `flow` must be zero but for `start` and `ipv6`.
static __always_inline bool parse_ip(struct bytes bytes, struct flow* flow, bool quoted) {
  if (!flow || !(flow->ipv6 ? parse_ipv6(bytes, flow) : parse_ipv4(bytes, flow))) return false;
  return flow->piece == PIECE_LATER || parse_transport(bytes, flow, quoted);
}

// These are global functions, so that the verifier checks each once and not once per call.

__attribute__((noinline)) int parse_xdp(struct xdp_md* context, struct flow* flow, int quoted) {
  return parse_ip((struct bytes){context, true}, flow, quoted);
}

__attribute__((noinline)) int parse_skb(struct __sk_buff* packet, struct flow* flow) {
  return parse_ip((struct bytes){packet, false}, flow, false);
}

__attribute__((noinline)) int parse_skb_quote(struct __sk_buff* packet, struct flow* flow) {
  return parse_ip((struct bytes){packet, false}, flow, true);
}
