// Decides which packets wait in the netfilter queue while a cut command runs, or a log's position
// is read.
#pragma once

#include "backend-xdp/bpf/audit.h"
#include "backend-xdp/bpf/exempt.h"
#include "backend-xdp/bpf/nat.h"

// After translation, a client's packet no longer shows that it was for a VIP.
static __always_inline bool may_be_translated(const struct flow* flow) {
  struct beaver_endpoint destination = destination_of(flow);
  return settings.translates &&
         (flow->piece == PIECE_LATER || bpf_map_lookup_elem(&targets, &destination));
}

// Netfilter sees a packet on the top device of a stack, so every device counts but the ignored.
static __always_inline bool may_be_stamped(struct __sk_buff* packet, bool for_log) {
  if (is_ignored(packet->ingress_ifindex, 0)) return false;
  struct flow flow = {.ipv6 = packet->protocol == bpf_htons(ETH_P_IPV6)};
  if (!parse_skb(packet, &flow)) return true;
  if (!for_log) audit_reached(packet, audit_of(flow.source_port));
  if (is_network_control(&flow)) return false;
  if (!may_be_translated(&flow) && is_exempt(&flow) &&
      (find_host(&flow.source) == BEAVER_HOST_OTHER || is_beaver_control(&flow)))
    return false;
  if (for_log) audit_reached(packet, log_audit_of(flow.source_port));
  return true;
}

// XDP has raised the id before a packet gets here. Packets with older stamps wait too, in order.
// So does all local traffic, which could carry a message from one recorder's program to another's.
// Only the agent can tell which of that is the commands' own, and it lets that go at once.
static __always_inline bool must_wait(struct __sk_buff* packet) {
  volatile __u64* id = current_sid();
  if (!id || *id < hold.sid || (hold.tickets & BEAVER_HOLD_OPEN)) return false;
  if (packet->ingress_ifindex != BEAVER_LOOPBACK_DEVICE && !may_be_stamped(packet, false))
    return false;
  __u64 now = bpf_ktime_get_ns();
  __u64 first = __sync_val_compare_and_swap(&hold.first_time, 0, now);
  if (first && now > first + hold.time_limit) {  // The agent should have opened it by now.
    hold.expired = true;
    return false;
  }
  if (__sync_fetch_and_add(&hold.tickets, 1) & BEAVER_HOLD_OPEN) return false;
  __sync_fetch_and_add(
      &hold.bytes, packet->len < BEAVER_HOLD_LEAST_BYTES ? BEAVER_HOLD_LEAST_BYTES : packet->len);
  return true;
}

// A host has one log, so local traffic cannot carry a message past its cut, and need not wait.
static __always_inline bool must_wait_for_log(struct __sk_buff* packet) {
  if (packet->ingress_ifindex == BEAVER_LOOPBACK_DEVICE || !may_be_stamped(packet, true))
    return false;
  volatile __u64* id = current_sid();
  if (!id || *id < *(volatile __u64*)&log_hold.sid) return false;

  __u64 now = bpf_ktime_get_ns();
  __u64 first = __sync_val_compare_and_swap(&log_hold.first_time, 0, now);
  if (!first || now <= first + log_hold.time_limit) return true;
  __sync_lock_test_and_set(&log_hold.expired, true);
  return false;
}
