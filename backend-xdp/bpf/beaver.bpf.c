// The entry points of the backend's BPF programs. They use no GPL-only helper.

#include "backend-xdp/bpf/hold.h"
#include "backend-xdp/bpf/limits.h"
#include "backend-xdp/bpf/plain.h"

// "frags" lets drivers run it natively on jumbo frames.
SEC("xdp.frags")
int beaver_ingress(struct xdp_md* context) {
  struct beaver_cpu* cpu = this_cpu();
  volatile __u64* id = current_sid();
  if (!cpu || !id) return XDP_PASS;  // Never so, but the verifier cannot know.

  // The exchange is a full barrier: the agent sees the odd value, or we see its new id.
  __u64 sequence = cpu->sequence;
  __sync_lock_test_and_set(&cpu->sequence, sequence + 1);
  int verdict = receive_plain(context, cpu, id);
  if (verdict == NOT_PLAIN) verdict = receive(context);
  asm volatile("" ::: "memory");
  *(volatile __u64*)&cpu->sequence = sequence + 2;
  return verdict;
}

SEC("tc")
int beaver_egress(struct __sk_buff* packet) {
  // A tagged packet has met this program on its VLAN's device.
  if (settings.has_vlans && packet->vlan_present) return TC_ACT_UNSPEC;
  int verdict = transmit_plain(packet);
  if (verdict == NOT_PLAIN) verdict = transmit(packet);
  return settings.limit_count && verdict == TC_ACT_UNSPEC ? apply_limits(packet) : verdict;
}

// An iptables match, in place only while a command recorder is armed.
SEC("socket")
int beaver_match(struct __sk_buff* packet) { return must_wait(packet); }

// The same, while a log recorder ships the log of a program that has no guard.
SEC("socket")
int beaver_log_match(struct __sk_buff* packet) { return must_wait_for_log(packet); }

// The agent runs this to read the clock that dates bypasses, which a time namespace would hide.
__u64 clock_reading;

SEC("tc")
int beaver_clock(struct __sk_buff* unused) {
  clock_reading = bpf_ktime_get_ns();
  return 0;
}

// The `sid` map is frozen, so that the programs that map it cannot write it. Nor can the agent,
// which runs this to do so.
struct beaver_page page_request;

SEC("tc")
int beaver_publish(struct __sk_buff* unused) {
  __u32 index = 0;
  struct beaver_page* page = bpf_map_lookup_elem(&sid, &index);
  if (!page) return 0;
  page->wanted_first = page_request.wanted_first;
  page->wanted_last = page_request.wanted_last;
  page->wanted_mask = page_request.wanted_mask;
  __u64 seen = *(volatile __u64*)&page->sid;
  if (seen < page_request.sid) __sync_val_compare_and_swap(&page->sid, seen, page_request.sid);
  return 0;
}
