// Counts what should reach the hold, and what does. See beaver_audit.
#pragma once

#include "backend-xdp/bpf/maps.h"

struct beaver_hold hold;
struct beaver_log_hold log_hold;

struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(map_flags, BPF_F_MMAPABLE);
  __uint(max_entries, BEAVER_AUDIT_SLOTS);
  __type(key, __u32);
  __type(value, struct beaver_audit);
} audits SEC(".maps");

static __always_inline struct beaver_audit* audit_of(__be16 source_port) {
  __u32 slot = bpf_ntohs(source_port) % BEAVER_AUDIT_SLOTS;
  return bpf_map_lookup_elem(&audits, &slot);
}

static __always_inline struct beaver_audit* log_audit_of(__be16 source_port) {
  __u32 slot = bpf_ntohs(source_port);
  barrier_var(slot);  // Or the compiler drops the bound below, which 6.1's verifier needs.
  return &log_hold.audits[slot % BEAVER_LOG_AUDIT_SLOTS];
}

// For a stamped packet that goes on to the kernel under `id`.
static __always_inline void audit_passed(__u64 id, __be16 source_port) {
  struct beaver_audit* audit = hold.audited && id >= hold.sid ? audit_of(source_port) : NULL;
  if (audit) __sync_fetch_and_add(&audit->passed, 1);
  if (log_hold.audited) __sync_fetch_and_add(&log_audit_of(source_port)->passed, 1);
}

// GRO may have merged several.
static __always_inline void audit_reached(struct __sk_buff* packet, struct beaver_audit* audit) {
  __u32 segments = packet->gso_segs;
  if (audit) __sync_fetch_and_add(&audit->reached, segments ? segments : 1);
}
