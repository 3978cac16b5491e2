// Arriving packets: unwrap, cut, count, and notice bypasses.
#pragma once

#include "backend-xdp/bpf/exempt.h"

// The verifier needs a bound. Each failed try means that another CPU has raised the id.
#define CUT_TRIES 16

static __always_inline void note_bypass(struct beaver_cpu* cpu, enum beaver_bypass kind,
                                        const struct beaver_address* source) {
  cpu->bypass_kind = kind;
  cpu->bypass_source = *source;
  cpu->bypass_time = bpf_ktime_get_ns();
  if (kind < BEAVER_BYPASS_KINDS) cpu->bypasses[kind]++;
}

// Raises the backend's id to `stamp`. Returns false if the id may still be lower.
static __always_inline bool cut(volatile __u64* id, __u64 stamp) {
  __u64 seen = *id;
  for (int i = 0; i < CUT_TRIES && seen < stamp; i++) {
    __u64 before = __sync_val_compare_and_swap(id, seen, stamp);
    if (before == seen) {
      bpf_ringbuf_output(&cuts, &before, sizeof before, 0);
      return true;
    }
    seen = before;
  }
  return seen >= stamp;
}

static __always_inline enum beaver_bypass apply_stamp(volatile __u64* id, __u64 stamp,
                                                      const struct flow* outer) {
  enum beaver_host sender = find_host(&outer->source);
  if (sender != BEAVER_HOST_SLB && sender != BEAVER_HOST_PEER) return BEAVER_BYPASS_NON_MEMBER;
  if (!stamp) return BEAVER_BYPASS_STAMPED_ZERO;
  if (stamp > settings.reserved) return BEAVER_BYPASS_UNRESERVED_ID;
  return cut(id, stamp) ? BEAVER_BYPASS_NONE : BEAVER_BYPASS_CUT_CONTENDED;
}

static __always_inline __u32* find_service(const struct flow* flow) {
  struct beaver_service key = {flow->destination, flow->destination_port, flow->protocol};
  return bpf_map_lookup_elem(&services, &key);
}

static __always_inline void count(struct beaver_cpu* cpu, __u64 id, __u32 service,
                                  const struct flow* flow) {
  if (!settings.count_traffic) return;
  struct beaver_count_key key = {.sid = id, .service = service};
  if (settings.count_by_client) key.client = flow->source;
  struct beaver_count* row = bpf_map_lookup_elem(&counts, &key);
  if (!row) {
    struct beaver_count zero = {};
    bpf_map_update_elem(&counts, &key, &zero, BPF_NOEXIST);
    row = bpf_map_lookup_elem(&counts, &key);
  }
  if (!row) {
    cpu->lost_below = id + 1;
    cpu->events[BEAVER_EVENT_COUNT_LOST]++;
    return;
  }
  __sync_fetch_and_add(&row->packets, 1);
  __sync_fetch_and_add(&row->bytes, flow->length);
  if (flow->opens_connection) __sync_fetch_and_add(&row->connections, 1);
}

// Returns the stamp if this is Beaver's Geneve, for this backend and its group.
static __always_inline struct stamp* find_stamp(struct cursor* cursor, const struct flow* outer) {
  if (!outer->plain_ipv4 || outer->protocol != IPPROTO_UDP ||
      outer->destination_port != settings.geneve_port ||
      outer->destination.words[3] != settings.address) {
    return NULL;
  }
  struct stamp* stamp = take(cursor, sizeof *stamp);
  if (!stamp || stamp->kind != bpf_htonl(BEAVER_GENEVE_IPV4_WORD) ||
      bpf_ntohl(stamp->vni) >> 8 != settings.vni ||
      stamp->option != bpf_htonl(BEAVER_GENEVE_OPTION_WORD)) {
    return NULL;
  }
  return stamp;
}

static __always_inline bool strip_outer_headers(struct xdp_md* context, struct ethhdr* ethernet) {
  struct ethhdr kept = *ethernet;
  if (bpf_xdp_adjust_head(context, BEAVER_WRAP_SIZE)) return false;
  struct cursor cursor = {(void*)(long)context->data, (void*)(long)context->data_end};
  struct ethhdr* moved = take(&cursor, sizeof *moved);
  if (moved) *moved = kept;
  return moved;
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

static __always_inline int receive_unstamped(struct beaver_cpu* cpu, volatile __u64* id,
                                             const struct flow* flow) {
  if (is_exempt(flow)) return pass_exempt(cpu);
  __u32* service = find_service(flow);
  if (service) count(cpu, *id, *service, flow);
  note_bypass(cpu, BEAVER_BYPASS_UNSTAMPED, &flow->source);
  return XDP_PASS;
}

static __always_inline int receive(struct xdp_md* context, struct beaver_cpu* cpu,
                                   volatile __u64* id) {
  struct cursor cursor = {(void*)(long)context->data, (void*)(long)context->data_end};
  struct flow outer = {};
  struct ethhdr* ethernet = take(&cursor, sizeof *ethernet);
  if (!ethernet) return XDP_PASS;  // The kernel hands over no such frame.
  __u16 type = bpf_ntohs(ethernet->h_proto);
  if (is_link_control(type)) return pass_exempt(cpu);
  if ((type == ETH_P_IP && !parse_ipv4(&cursor, &outer)) ||
      (type == ETH_P_IPV6 && !parse_ipv6(&cursor, &outer))) {
    note_bypass(cpu, BEAVER_BYPASS_MALFORMED, &outer.source);
    return XDP_PASS;
  }
  struct stamp* stamp = find_stamp(&cursor, &outer);
  if (!stamp) return receive_unstamped(cpu, id, &outer);

  struct flow inner = {};
  if (!parse_ipv4(&cursor, &inner) || inner.length + BEAVER_WRAP_SIZE > outer.length) {
    return drop(cpu, BEAVER_EVENT_DROP_BAD_INNER);
  }
  __u32* service = find_service(&inner);
  if (!service && inner.destination.words[3] != settings.address &&
      find_host(&inner.destination) != BEAVER_HOST_VIP) {
    return drop(cpu, BEAVER_EVENT_DROP_FOREIGN_INNER);
  }
  __u64 stamped = bpf_be64_to_cpu(stamp->sid);
  if (!strip_outer_headers(context, ethernet)) return drop(cpu, BEAVER_EVENT_DROP_NO_HEADROOM);

  enum beaver_bypass bypass = apply_stamp(id, stamped, &outer);
  if (bypass != BEAVER_BYPASS_NONE) note_bypass(cpu, bypass, &outer.source);
  if (service) count(cpu, *id, *service, &inner);
  cpu->events[BEAVER_EVENT_UNWRAPPED]++;
  return XDP_PASS;
}
