// The programs' state, and the small operations on it that both directions use.
#pragma once

#include <linux/bpf.h>
// libbpf's headers need the kernel's types first.
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "backend-xdp/bpf/layout.h"

struct beaver_settings settings;

// The backend's id. It has a map to itself so that it can be shared without the rest.
struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(map_flags, BPF_F_MMAPABLE);
  __uint(max_entries, 1);
  __type(key, __u32);
  __type(value, struct beaver_page);
} sid SEC(".maps");

struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(map_flags, BPF_F_MMAPABLE);
  __uint(max_entries, 1);  // The agent sets it to the number of CPUs.
  __type(key, __u32);
  __type(value, struct beaver_cpu);
} cpus SEC(".maps");

struct {
  __uint(type, BPF_MAP_TYPE_HASH);
  __uint(map_flags, BPF_F_NO_PREALLOC);
  __uint(max_entries, BEAVER_MAX_HOSTS);
  __type(key, struct beaver_address);
  __type(value, __u32);
} hosts SEC(".maps");

struct {
  __uint(type, BPF_MAP_TYPE_HASH);
  __uint(map_flags, BPF_F_NO_PREALLOC);
  __uint(max_entries, BEAVER_MAX_SERVICES);
  __type(key, struct beaver_service);
  __type(value, __u32);
} services SEC(".maps");

struct {
  __uint(type, BPF_MAP_TYPE_HASH);
  __uint(max_entries, 1);  // The agent sets it.
  __type(key, struct beaver_count_key);
  __type(value, struct beaver_count);
} counts SEC(".maps");

// Wakes the agent after a cut. A lost entry costs only time, as MARK follows.
struct {
  __uint(type, BPF_MAP_TYPE_RINGBUF);
  __uint(max_entries, 4096);
} cuts SEC(".maps");

static __always_inline struct beaver_cpu* this_cpu(void) {
  __u32 index = bpf_get_smp_processor_id();
  return bpf_map_lookup_elem(&cpus, &index);
}

static __always_inline volatile __u64* current_sid(void) {
  __u32 index = 0;
  struct beaver_page* page = bpf_map_lookup_elem(&sid, &index);
  return page ? &page->sid : NULL;
}

static __always_inline struct beaver_address map_ipv4(__be32 address) {
  return (struct beaver_address){{0, 0, bpf_htonl(0xffff), address}};
}

static __always_inline enum beaver_host find_host(const struct beaver_address* address) {
  __u32* host = bpf_map_lookup_elem(&hosts, address);
  return host ? *host : BEAVER_HOST_OTHER;
}
