// Arriving packets: unwrap, cut, count, and notice bypasses.
#pragma once

#include "backend-xdp/bpf/audit.h"
#include "backend-xdp/bpf/checksum.h"
#include "backend-xdp/bpf/count.h"
#include "backend-xdp/bpf/exempt.h"
#include "backend-xdp/bpf/fence.h"
#include "backend-xdp/bpf/frame.h"
#include "backend-xdp/bpf/second_chance.h"

// The verifier needs a bound. Each failed try means that another CPU has raised the id.
#define CUT_TRIES 16

// A chain of calls has only 512 bytes of stack, and Linux 6.1 rounds each frame up to 32. So the
// parsed headers are kept here, and the chains are short.
struct flows {
  struct flow outer;
  struct flow inner;
  struct flow quoted;
};

struct {
  __uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
  __uint(max_entries, 1);
  __type(key, __u32);
  __type(value, struct flows);
} parsed SEC(".maps");

// `flow` is the one that carried the packet here.
__attribute__((noinline)) int note_bypass(__u32 kind, const struct flow* flow) {
  struct beaver_cpu* cpu = this_cpu();
  if (!cpu || !flow || kind >= BEAVER_BYPASS_KINDS) return 0;
  __u64 now = bpf_ktime_get_ns();
  cpu->bypass_kind = kind;
  cpu->bypass_source = flow->source;
  cpu->bypass_time = now;
  cpu->bypasses[kind]++;

  // Of the two ports, the lower is likely the server's.
  bool to_server = bpf_ntohs(flow->destination_port) <= bpf_ntohs(flow->source_port);
  struct beaver_bypass_key key = {.source = flow->source,
                                  .port = to_server ? flow->destination_port : 0,
                                  .remote_port = to_server ? 0 : flow->source_port,
                                  .protocol = flow->protocol,
                                  .kind = kind};
  struct beaver_bypass_count* count = bpf_map_lookup_elem(&bypass_sources, &key);
  if (count) {
    __sync_fetch_and_add(&count->packets, 1);
    count->time = now;
  } else {
    struct beaver_bypass_count first = {1, now};
    bpf_map_update_elem(&bypass_sources, &key, &first, BPF_NOEXIST);
  }
  return 0;
}

// Raises the backend's id to `stamp`. Returns false if the id may still be lower.
static __always_inline bool cut(volatile __u64* id, __u64 stamp) {
  __u64 seen = *id;
  for (int i = 0; i < CUT_TRIES && seen < stamp; i++) {
    __u64 before = __sync_val_compare_and_swap(id, seen, stamp);
    if (before != seen) {
      seen = before;
      continue;
    }
    if (*(volatile __u64*)&cut_signalled) return true;
    cut_signalled = true;
    bpf_ringbuf_output(&cuts, &before, sizeof before, 0);
    return true;
  }
  return seen >= stamp;
}

static __always_inline enum beaver_bypass apply_stamp(volatile __u64* id, __u64 stamp,
                                                      enum beaver_host sender) {
  if (sender != BEAVER_HOST_SLB && sender != BEAVER_HOST_PEER) return BEAVER_BYPASS_NON_MEMBER;
  if (!stamp) return BEAVER_BYPASS_STAMPED_ZERO;
  if (stamp > settings.reserved) return BEAVER_BYPASS_UNRESERVED_ID;
  return cut(id, stamp) ? BEAVER_BYPASS_NONE : BEAVER_BYPASS_CUT_CONTENDED;
}

// A single port outranks a range.
static __always_inline struct beaver_service* find_service(const struct flow* flow) {
  struct beaver_endpoint key = destination_of(flow);
  struct beaver_service* service = bpf_map_lookup_elem(&services, &key);
  if (service || !settings.has_ranges) return service;
  struct beaver_port_block block = {BEAVER_PORT_BLOCK_BITS, key.address, key.protocol, key.port};
  return bpf_map_lookup_elem(&service_ranges, &block);
}

// Gives a later fragment the port of the first, which an SLB always sends ahead of it.
__attribute__((noinline)) int follow_fragments(struct flow* flow) {
  if (!flow) return 0;
  struct beaver_datagram datagram = datagram_of(flow, false);
  if (flow->piece == PIECE_FIRST) {
    struct beaver_endpoint destination = destination_of(flow);
    bpf_map_update_elem(&fragments, &datagram, &destination, BPF_ANY);
    return 0;
  }
  struct beaver_endpoint* first = bpf_map_lookup_elem(&fragments, &datagram);
  if (!first) return 0;
  flow->destination_port = first->port;
  flow->protocol = first->protocol;
  return 0;
}

static __always_inline bool is_our_stamp(const struct stamp* stamp) {
  return (stamp->kind == bpf_htonl(BEAVER_GENEVE_IPV4_WORD) ||
          stamp->kind == bpf_htonl(BEAVER_GENEVE_IPV6_WORD)) &&
         bpf_ntohl(stamp->vni) >> 8 == settings.vni &&
         stamp->option == bpf_htonl(BEAVER_GENEVE_OPTION_WORD);
}

// Whether this is Beaver's Geneve, for this backend and its group.
static __always_inline bool find_stamp(struct xdp_md* context, const struct flow* outer,
                                       struct stamp* stamp) {
  return outer->protocol == IPPROTO_UDP && outer->piece == PIECE_WHOLE &&
         outer->transport - outer->start == ip_header_size(outer->ipv6) &&
         outer->destination_port == settings.geneve_port &&
         same_address(&outer->destination, &settings.address) &&
         load((struct bytes){context, true}, outer->transport + sizeof(struct udphdr), stamp,
              sizeof *stamp) &&
         is_our_stamp(stamp);
}

// The link header stays, VLAN tags included.
static __always_inline bool strip_outer_headers(struct xdp_md* context, __u32 link_size,
                                                const struct flow* inner) {
  __u32 size =
      inner->start - link_size == BEAVER_WRAP_SIZE ? BEAVER_WRAP_SIZE : BEAVER_WRAP_SIZE_IPV6;
  __u16* from = (void*)(long)context->data;
  __u16* to = (void*)from + size;
  void* end = (void*)(long)context->data_end;
  if ((void*)to + ETH_HLEN + BEAVER_MOST_VLAN_TAGS * VLAN_TAG_SIZE > end) return false;
  __be16 type = bpf_htons(inner->ipv6 ? ETH_P_IPV6 : ETH_P_IP);
  for (int i = 0; i < ETH_ALEN; i++) to[i] = from[i];
  // Each tag is two more words ahead of the type.
  to[6] = link_size > ETH_HLEN ? from[6] : type;
  if (link_size > ETH_HLEN) {
    to[7] = from[7];
    to[8] = link_size > ETH_HLEN + VLAN_TAG_SIZE ? from[8] : type;
  }
  if (link_size > ETH_HLEN + VLAN_TAG_SIZE) {
    to[9] = from[9];
    to[10] = type;
  }
  return !bpf_xdp_adjust_head(context, (int)size);
}

// Every dropped packet leaves through here.
static __always_inline int drop(struct beaver_cpu* cpu, enum beaver_event reason) {
  cpu->events[reason]++;
  return XDP_DROP;
}

static __always_inline int pass_exempt(struct beaver_cpu* cpu) {
  cpu->events[BEAVER_EVENT_EXEMPT]++;
  return XDP_PASS;
}

// Replies to a packet that comes straight to a target must leave as they are.
static __always_inline void note_direct(const struct flow* flow) {
  if (!has_ports(flow) || flow->piece == PIECE_LATER) return;
  if (settings.has_udp && flow->protocol == IPPROTO_UDP) forget_way_back(flow);
  if (!settings.translates) return;
  struct beaver_endpoint destination = destination_of(flow);
  note_origin(flow, &destination);
}

// The limiter keeps dialling a controller that is down, and gossiping with a peer that is.
__attribute__((noinline)) int is_limiters_own(const struct flow* sent) {
  if (!sent || find_host(&sent->source) == BEAVER_HOST_VIP) return false;
  if (sent->protocol == IPPROTO_UDP) return is_limit_port(sent->source_port);
  return sent->protocol == IPPROTO_TCP &&
         is_limit_server(&sent->destination, sent->destination_port);
}

// An error may come back for the answer to a probe, or for the limiter. No service sees those.
__attribute__((noinline)) int is_about_an_answer(struct xdp_md* context, struct flows* flows) {
  if (!flows || !is_icmp_error(&flows->outer)) return false;
  struct flow* quoted = &flows->quoted;
  *quoted =
      (struct flow){.start = flows->outer.transport + ICMP_HEADER_SIZE, .ipv6 = flows->outer.ipv6};
  if (!parse_xdp(context, quoted, true)) return false;
  if (settings.limit_port && is_limiters_own(quoted)) return true;
  if (quoted->protocol != IPPROTO_UDP) return false;
  enum beaver_host receiver = find_host(&quoted->destination);
  return quoted->destination_port == settings.geneve_port &&
         same_address(&quoted->source, &settings.address) &&
         (bpf_ntohs(quoted->source_port) & BEAVER_WRAP_PORT_BITS) == BEAVER_WRAP_PORT_BITS &&
         receiver != BEAVER_HOST_PEER && receiver != BEAVER_HOST_VIP;
}

static __always_inline int receive_unstamped(struct xdp_md* context, struct beaver_cpu* cpu,
                                             volatile __u64* id, struct flows* flows) {
  const struct flow* flow = &flows->outer;
  if (is_own_frame(context)) return pass_exempt(cpu);
  note_direct(flow);
  if (is_exempt(flow) || is_on_ignored_vlan(context, flow->start) ||
      is_about_an_answer(context, flows))
    return pass_exempt(cpu);
  if (settings.fence && fence_stops_unstamped(flow)) return drop(cpu, BEAVER_EVENT_DROP_FENCED);
  struct beaver_service* service = find_service(flow);
  if (service) count(cpu, *id, service, &flow->source, flow->length, flow->opens_connection);
  note_bypass(BEAVER_BYPASS_UNSTAMPED, flow);
  return XDP_PASS;
}

enum quote_fate { QUOTE_DELIVER, QUOTE_RETURN };

// An ICMP error belongs to the connection whose reply it quotes.
static __always_inline enum quote_fate receive_quote(struct xdp_md* context, struct flows* flows,
                                                     bool unsure) {
  const struct flow* error = &flows->inner;
  struct flow* flow = &flows->quoted;
  *flow = (struct flow){.start = error->transport + ICMP_HEADER_SIZE, .ipv6 = error->ipv6};
  if (!parse_xdp(context, flow, true) || !has_ports(flow)) return QUOTE_DELIVER;
  reverse(flow);
  struct beaver_service* service = find_service(flow);
  if (!service) return QUOTE_DELIVER;
  if (unsure && flow->protocol == IPPROTO_TCP &&
      !has_connection(context, flow, service->target_port)) {
    return QUOTE_RETURN;
  }
  __u32 client_port = client_port_of(flow);
  reverse(flow);
  store_quoted_client_port(context, flow, client_port);
  if (service->target_port) {
    translate_quote(context, flow, service->target_port);
    readdress_error(context, error);
  }
  return QUOTE_DELIVER;
}

// Returns the port that the service is to see.
__attribute__((noinline)) int translate_client_port(struct xdp_md* context, const struct flow* flow,
                                                    __u32 target_port) {
  if (!flow) return 0;
  __be16 port = choose_client_port(context, flow, target_port);
  store_client_port(context, flow, port);
  return port;
}

// Makes a packet for a service what its program is to see. A UDP socket that is bound to all
// addresses would answer a hairpin over loopback, so that is translated as if it had a target.
static __always_inline void translate_request(struct xdp_md* context, const struct flow* flow,
                                              __u32 target_port) {
  bool udp = flow->protocol == IPPROTO_UDP;
  bool hairpin = same_address(&flow->source, &settings.address);
  if (udp && hairpin && !target_port && is_bound_to_all(context, flow))
    target_port = flow->destination_port;
  __be16 port = flow->source_port;
  if (flow->piece != PIECE_LATER && (udp || (target_port && !hairpin)))
    port = translate_client_port(context, flow, target_port);
  if (!target_port) return;
  struct beaver_endpoint target = target_of(flow, target_port);
  if (flow->piece != PIECE_LATER && port == flow->source_port) note_origin(flow, &target);
  translate_destination(context, flow, &target);
}

static __always_inline int send_back(struct xdp_md* context, struct beaver_cpu* cpu,
                                     const struct flow* outer, enum beaver_event event) {
  turn_around(context, outer);
  if (!restore_tags(context, outer->start)) return drop(cpu, BEAVER_EVENT_DROP_NO_HEADROOM);
  cpu->events[event]++;
  return XDP_TX;
}

static __always_inline int receive_stamped(struct xdp_md* context, struct beaver_cpu* cpu,
                                           volatile __u64* id, struct flows* flows,
                                           const struct stamp* stamp) {
  const struct flow* outer = &flows->outer;
  struct flow* inner = &flows->inner;
  *inner = (struct flow){.start = outer->transport + sizeof(struct udphdr) + sizeof *stamp,
                         .ipv6 = stamp->kind == bpf_htonl(BEAVER_GENEVE_IPV6_WORD)};
  if (!parse_xdp(context, inner, false) ||
      inner->start + inner->length > outer->start + outer->length) {
    return drop(cpu, BEAVER_EVENT_DROP_BAD_INNER);
  }
  if (is_probe(outer, inner)) {
    if (find_host(&outer->source) != BEAVER_HOST_SLB)
      cpu->events[BEAVER_EVENT_PROBE_FROM_NON_MEMBER]++;
    return send_back(context, cpu, outer, BEAVER_EVENT_PROBE_ANSWERED);
  }
  if (settings.fence && fence_stops_stamped(outer, inner))
    return drop(cpu, BEAVER_EVENT_DROP_FENCED);
  if (settings.verifies_checksums && is_corrupt(context, inner)) {
    return drop(cpu, BEAVER_EVENT_DROP_BAD_CHECKSUM);
  }
  if (inner->piece != PIECE_WHOLE) follow_fragments(inner);
  struct beaver_service* service = find_service(inner);
  if (!service && !same_address(&inner->destination, &settings.address) &&
      find_host(&inner->destination) != BEAVER_HOST_VIP) {
    return drop(cpu, BEAVER_EVENT_DROP_FOREIGN_INNER);
  }

  bool unsure = !(outer->source_port & bpf_htons(BEAVER_WRAP_PORT_SURE));
  bool midway =
      inner->protocol == IPPROTO_TCP && inner->piece == PIECE_WHOLE && !inner->opens_connection;
  if (service ? unsure && midway && !has_connection(context, inner, service->target_port)
              : is_icmp_error(inner) && receive_quote(context, flows, unsure) == QUOTE_RETURN) {
    return send_back(context, cpu, outer, BEAVER_EVENT_RETURNED);
  }
  if (service && (service->target_port || inner->protocol == IPPROTO_UDP)) {
    translate_request(context, inner, service->target_port);
  } else {
    note_direct(inner);
  }
  if (!strip_outer_headers(context, outer->start, inner)) {
    return drop(cpu, BEAVER_EVENT_DROP_NO_HEADROOM);
  }

  enum beaver_bypass bypass =
      apply_stamp(id, bpf_be64_to_cpu(stamp->sid), find_host(&outer->source));
  if (bypass != BEAVER_BYPASS_NONE) note_bypass(bypass, outer);
  if (service) count(cpu, *id, service, &inner->source, inner->length, inner->opens_connection);
  audit_passed(*id, inner->source_port);
  cpu->events[BEAVER_EVENT_UNWRAPPED]++;
  return XDP_PASS;
}

__attribute__((noinline)) int receive(struct xdp_md* context) {
  struct beaver_cpu* cpu = this_cpu();
  volatile __u64* id = current_sid();
  __u32 first = 0;
  struct flows* flows = bpf_map_lookup_elem(&parsed, &first);
  if (!cpu || !id || !flows) return XDP_PASS;
  __u16 type = 0;
  __u32 link_size = has_split_headers(context) ? 0 : parse_link(context, &type);
  if (link_size && is_link_control(type)) return pass_exempt(cpu);
  struct flow* outer = &flows->outer;
  *outer = (struct flow){.start = link_size, .ipv6 = type == ETH_P_IPV6};
  if (!link_size || ((type == ETH_P_IP || outer->ipv6) && !parse_xdp(context, outer, false))) {
    note_bypass(BEAVER_BYPASS_MALFORMED, outer);
    return XDP_PASS;
  }
  struct stamp stamp;
  if (!find_stamp(context, outer, &stamp)) return receive_unstamped(context, cpu, id, flows);
  return receive_stamped(context, cpu, id, flows, &stamp);
}
