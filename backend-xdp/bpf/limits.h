// The limits on what leaves a VIP for clients.
#pragma once

#include "backend-xdp/bpf/egress.h"

struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(map_flags, BPF_F_MMAPABLE);
  __uint(max_entries, 1);
  __type(key, __u32);
  __type(value, struct beaver_limiting);
} limiting SEC(".maps");

enum limit_action { LIMIT_JUDGE, LIMIT_REFUND, LIMIT_COUNT_AS_DROPPED };
enum limit_verdict { LIMIT_PASSES, LIMIT_HAS_CHARGED, LIMIT_DROPS };

static __always_inline struct beaver_limiting* find_limiting(void) {
  __u32 index = 0;
  return bpf_map_lookup_elem(&limiting, &index);
}

static __always_inline bool is_in_subnet(const struct beaver_address* address,
                                         const struct beaver_subnet* subnet) {
  __u32 differences = 0;
  for (int i = 0; i < 4; i++)
    differences |= (address->words[i] ^ subnet->address.words[i]) & subnet->mask.words[i];
  return !differences;
}

// The functions below are global, so that the verifier checks each once and not once per rule.

__attribute__((noinline)) int rule_covers(const struct flow* reply, __u64 index) {
  struct beaver_limiting* all = find_limiting();
  barrier_var(index);
  if (!reply || !all || index >= BEAVER_METERS) return false;
  const struct beaver_limit_rule* rule = &all->rules[index];
  __u16 port = bpf_ntohs(reply->source_port);
  if (!is_in_subnet(&reply->source, &rule->vip) || port < rule->first_port ||
      port > rule->last_port || (rule->protocol && rule->protocol != reply->protocol)) {
    return false;
  }
  for (__u32 i = 0; i < BEAVER_MAX_EXEMPT_SUBNETS && i < rule->exempt_count; i++) {
    if (is_in_subnet(&reply->destination, &rule->exempt[i])) return false;
  }
  return true;
}

__attribute__((noinline)) int is_within_client_limit(const struct flow* reply, __u64 number,
                                                     __u32 bytes) {
  struct beaver_limiting* all = find_limiting();
  barrier_var(number);
  if (!reply || !all || number >= BEAVER_METERS) return true;
  const __be32* words = reply->destination.words;
  __u64 address = reply->ipv6 ? (__u64)bpf_ntohl(words[0]) << 32 | bpf_ntohl(words[1])
                              : beaver_ipv4_client(bpf_ntohl(words[3]));
  __u64 now = bpf_ktime_get_ns();
  return beaver_admit_client(&all->meters[number],
                             beaver_find_client(&all->clients, number, address), bytes,
                             reply->piece == PIECE_LATER, now);
}

__attribute__((noinline)) int is_within_limit(const struct flow* reply, __u64 number, __u32 bytes) {
  struct beaver_limiting* all = find_limiting();
  struct beaver_cpu* cpu = this_cpu();
  barrier_var(number);
  if (!reply || !all || !cpu || number >= BEAVER_METERS) return true;
  const __be32* words = reply->destination.words;
  __u64 hash = mix(words[1] ^ words[3], reply->source_port << 16 | reply->destination_port);
  barrier_var(hash);
  struct beaver_flow_cell* cell = &all->flows[number].of[hash % BEAVER_FLOW_CELLS];
  struct beaver_purse* purse = &cpu->purses.of[number];
  if (!beaver_is_covered(&all->meters[number], purse, bytes) &&
      !beaver_admit_bytes(&all->meters[number], purse, cell, bytes, reply->protocol == IPPROTO_TCP,
                          reply->piece == PIECE_LATER, bpf_ktime_get_ns() / 1000)) {
    return false;
  }
  beaver_count_flow(cell, bytes);
  return true;
}

__attribute__((noinline)) int apply_rule(const struct flow* reply, __u64 index, __u32 bytes,
                                         int action) {
  struct beaver_limiting* all = find_limiting();
  struct beaver_cpu* cpu = this_cpu();
  barrier_var(index);
  if (!reply || !all || !cpu || index >= BEAVER_METERS) return LIMIT_PASSES;
  const struct beaver_limit_rule* rule = &all->rules[index];
  __u64 number = rule->meter % BEAVER_METERS;
  struct beaver_purse* purse = &cpu->purses.of[number];
  if (action == LIMIT_REFUND) {
    beaver_count_passed(purse, -(__s64)bytes);
    return LIMIT_PASSES;
  }
  if (action == LIMIT_JUDGE && !rule_covers(reply, index)) return LIMIT_PASSES;
  if (action == LIMIT_JUDGE && (rule->per_client ? is_within_client_limit(reply, number, bytes)
                                                 : is_within_limit(reply, number, bytes))) {
    beaver_count_passed(purse, bytes);
    return LIMIT_HAS_CHARGED;
  }
  beaver_count_dropped(purse, bytes, reply->protocol == IPPROTO_TCP);
  return rule->observes ? LIMIT_PASSES : LIMIT_DROPS;
}

// Returns the rule that drops the packet, plus one, or else zero.
// The verdicts are kept where the verifier does not follow them, or it would try every combination.
__attribute__((noinline)) int apply_rules(const struct flow* reply, __u32 bytes) {
  struct beaver_cpu* cpu = this_cpu();
  if (!cpu) return 0;
  volatile __u8* verdicts = cpu->limit_verdicts;
  __u32 count = 0;
  for (;; count++) {
    if (count >= BEAVER_METERS || count >= settings.limit_count) return 0;
    verdicts[count] = apply_rule(reply, count, bytes, LIMIT_JUDGE);
    if (verdicts[count] == LIMIT_DROPS) break;
  }
  for (__u32 i = 0; i < BEAVER_METERS && i < count; i++) {
    if (verdicts[i] == LIMIT_HAS_CHARGED) apply_rule(reply, i, bytes, LIMIT_REFUND);
  }
  return count + 1;
}

// It sees the packet as it will leave: translated, or wrapped if it stays in the group.
__attribute__((noinline)) int apply_limits(struct __sk_buff* packet) {
  struct flow reply = {.start = ETH_HLEN, .ipv6 = packet->protocol == bpf_htons(ETH_P_IPV6)};
  struct beaver_cpu* cpu = this_cpu();
  if (!cpu || (!reply.ipv6 && packet->protocol != bpf_htons(ETH_P_IP)) ||
      !parse_skb(packet, &reply) || is_network_control(&reply) ||
      find_host(&reply.source) != BEAVER_HOST_VIP ||
      find_host(&reply.destination) != BEAVER_HOST_OTHER) {
    return TC_ACT_UNSPEC;
  }
  __u32 bytes = packet->len - ETH_HLEN;
  if (packet->gso_segs > 1) bytes += (packet->gso_segs - 1) * header_sizes(packet, &reply);

  struct beaver_first_fragment* first = &cpu->first_fragment;
  bool follows = reply.piece == PIECE_LATER && first->id == reply.fragment_id;
  if (follows) {
    reply.source_port = first->source_port;
    reply.destination_port = first->destination_port;
  }
  __u64 dropped_by = follows ? first->dropped_by : 0;
  if (dropped_by) {
    apply_rule(&reply, dropped_by - 1, bytes, LIMIT_COUNT_AS_DROPPED);
  } else {
    dropped_by = apply_rules(&reply, bytes);
  }
  if (reply.piece == PIECE_FIRST) {
    *first = (struct beaver_first_fragment){reply.fragment_id, reply.source_port,
                                            reply.destination_port, dropped_by};
  }
  if (!dropped_by) return TC_ACT_UNSPEC;
  cpu->events[BEAVER_EVENT_DROP_OVER_LIMIT]++;
  // To TCP that is a loss. If told of the drop, it would retry only twice a second.
  return TC_ACT_STOLEN;
}
