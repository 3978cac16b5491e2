// target_port: VIP:port becomes a target, the backend's address and that port. replies.h undoes
// that.
//
// Most connections need no state: replies from a target leave from the first service that has it.
// Only the others are remembered, those through another service or straight to the target.
//
// A backend's own request may be balanced back to it. The kernel would answer that over loopback,
// where nothing translates. So in such a hairpin the VIP also stands in for the client's address.
#pragma once

#include "backend-xdp/bpf/checksum.h"

// The VIP stays if the backend has no address of its family.
static __always_inline struct beaver_endpoint target_of(const struct flow* flow, __be16 port) {
  struct beaver_endpoint target = {flow->destination, port, flow->protocol};
  if (flow->ipv6 == settings.ipv6) target.address = settings.address;
  return target;
}

static __always_inline struct beaver_endpoint destination_of(const struct flow* flow) {
  return (struct beaver_endpoint){flow->destination, flow->destination_port, flow->protocol};
}

static __always_inline bool same_endpoint(const struct beaver_endpoint* a,
                                          const struct beaver_endpoint* b) {
  return a->port == b->port && same_address(&a->address, &b->address);
}

static __always_inline struct beaver_datagram datagram_of(const struct flow* flow, bool leaving) {
  return (struct beaver_datagram){flow->source, flow->destination, flow->fragment_id, leaving};
}

// Notes where replies must come from, for a packet that is about to reach `target`.
__attribute__((noinline)) int note_origin(const struct flow* flow,
                                          const struct beaver_endpoint* target) {
  if (!flow || !target) return 0;
  bool hairpin = same_address(&flow->source, &target->address);
  struct beaver_connection connection = {*target, hairpin ? flow->destination : flow->source,
                                         flow->source_port};
  struct beaver_endpoint* usual = bpf_map_lookup_elem(&targets, &connection.target);
  if (!usual) return 0;
  struct beaver_endpoint origin = destination_of(flow);
  struct beaver_endpoint* noted = bpf_map_lookup_elem(&origins, &connection);
  if (!hairpin && same_endpoint(usual, &origin)) {
    if (noted) bpf_map_delete_elem(&origins, &connection);
  } else if (!noted || !same_endpoint(noted, &origin)) {
    bpf_map_update_elem(&origins, &connection, &origin, BPF_ANY);
  }
  return 0;
}

// What replacing one address with the other adds to a checksum's sum.
static __always_inline __u32 address_change(struct beaver_address from, struct beaver_address to) {
  return bpf_csum_diff(from.words, sizeof from, to.words, sizeof to, 0);
}

static __always_inline __u32 port_change(__be16 from, __be16 to) { return (__u16)~from + to; }

static __always_inline __u64 checksum_flags(const struct flow* flow) {
  return flow->protocol == IPPROTO_UDP ? BPF_F_MARK_MANGLED_0 : 0;
}

static __always_inline __u32 address_offset(const struct flow* flow, bool source) {
  __u32 from_end = (source ? 2 : 1) * (flow->ipv6 ? sizeof(struct in6_addr) : sizeof(__be32));
  return flow->start + ip_header_size(flow->ipv6) - from_end;
}

static __always_inline void adjust_checksum(struct xdp_md* context, __u32 offset, __u64 change,
                                            bool udp) {
  __u16 checksum;
  if (bpf_xdp_load_bytes(context, offset, &checksum, sizeof checksum) || (udp && !checksum)) return;
  __u16 sum = fold((__u16)~checksum + change);
  checksum = udp && sum == 0xffff ? 0xffff : ~sum;  // To UDP, zero means none.
  bpf_xdp_store_bytes(context, offset, &checksum, sizeof checksum);
}

// Writes one of the IP header's addresses, and returns address_change.
static __always_inline __u32 store_address(struct xdp_md* context, const struct flow* flow,
                                           bool source, struct beaver_address address) {
  __u32 change = address_change(source ? flow->source : flow->destination, address);
  if (flow->ipv6) {
    bpf_xdp_store_bytes(context, address_offset(flow, source), &address, sizeof address);
  } else {
    bpf_xdp_store_bytes(context, address_offset(flow, source), &address.words[3], sizeof(__be32));
    adjust_checksum(context, flow->start + offsetof(struct iphdr, check), change, false);
  }
  return change;
}

__attribute__((noinline)) int translate_destination(struct xdp_md* context, const struct flow* flow,
                                                    const struct beaver_endpoint* to) {
  if (!flow || !to) return 0;
  struct beaver_endpoint target = *to;
  __u64 change = store_address(context, flow, false, target.address);
  if (same_address(&flow->source, &target.address))
    change += store_address(context, flow, true, flow->destination);
  if (flow->piece == PIECE_LATER) return 0;
  bpf_xdp_store_bytes(context, flow->transport + sizeof(__be16), &target.port, sizeof target.port);
  adjust_checksum(context, checksum_offset(flow),
                  change + port_change(flow->destination_port, target.port),
                  flow->protocol == IPPROTO_UDP);
  return 0;
}

// The kernel finds an ICMP error's socket by the quote, which must look as it did when it left.
__attribute__((noinline)) int translate_quote(struct xdp_md* context, const struct flow* quoted,
                                              __u32 target_port) {
  if (!quoted) return 0;
  __be16 port = target_port;
  __u64 change = 0;
  if (quoted->ipv6 == settings.ipv6)
    change = store_address(context, quoted, true, settings.address);
  if (!quoted->ipv6) change = 0;  // The quoted header's own checksum has made up for it.
  bpf_xdp_store_bytes(context, quoted->transport, &port, sizeof port);
  adjust_checksum(context, quoted->start - ICMP_HEADER_SIZE + ICMP_CHECKSUM_OFFSET,
                  change + port_change(quoted->source_port, port), false);
  return 0;
}

// Connection tracking takes an error only if it is addressed to the source of what it quotes.
__attribute__((noinline)) int readdress_error(struct xdp_md* context, const struct flow* error) {
  if (!error || error->ipv6 != settings.ipv6) return 0;
  __u32 change = store_address(context, error, false, settings.address);
  if (error->ipv6) adjust_checksum(context, checksum_offset(error), change, false);
  return 0;
}
