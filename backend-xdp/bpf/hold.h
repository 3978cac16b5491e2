// Decides which packets wait in the netfilter queue while a cut command runs.
#pragma once

#include "backend-xdp/bpf/exempt.h"

struct beaver_hold hold;

// Netfilter programs have no direct packet access, so this copies the headers that it needs.
static __always_inline bool may_be_stamped(struct __sk_buff* packet) {
  struct iphdr ip;
  __be16 ports[2] = {};
  if (bpf_skb_load_bytes(packet, 0, &ip, sizeof ip)) return true;
  if ((ip.protocol == IPPROTO_TCP || ip.protocol == IPPROTO_UDP) &&
      !(ip.frag_off & bpf_htons(IPV4_FRAGMENT_OFFSET))) {
    bpf_skb_load_bytes(packet, ip.ihl * 4, ports, sizeof ports);
  }
  struct flow flow = {};
  flow.source = map_ipv4(ip.saddr);
  flow.destination = map_ipv4(ip.daddr);
  flow.source_port = ports[0];
  flow.destination_port = ports[1];
  flow.protocol = ip.protocol;
  return !is_exempt(&flow) ||
         (find_host(&flow.source) != BEAVER_HOST_OTHER && !is_beaver_control(&flow));
}

// XDP has raised the id before a packet gets here. Packets with older stamps wait too, in order.
static __always_inline bool must_wait(struct __sk_buff* packet) {
  volatile __u64* id = current_sid();
  if (!id || *id < hold.sid || (hold.tickets & BEAVER_HOLD_OPEN) || !may_be_stamped(packet)) {
    return false;
  }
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
