// The programs' state, and the small operations on it that both directions use.
#pragma once

#include <linux/bpf.h>
// libbpf's headers need the kernel's types first.
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>
#include <stdbool.h>

#include "backend-xdp/bpf/layout.h"

struct beaver_settings settings;

// Set from an entry in `cuts` until the agent has seen it.
__u64 cut_signalled;

// A device whose driver has kept a frame's headers out of the buffer that XDP can change.
__u32 splitting_device;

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
  __type(key, struct beaver_endpoint);
  __type(value, struct beaver_service);
} services SEC(".maps");

// A range of ports takes up to 30 blocks.
struct {
  __uint(type, BPF_MAP_TYPE_LPM_TRIE);
  __uint(map_flags, BPF_F_NO_PREALLOC);
  __uint(max_entries, 30 * BEAVER_MAX_SERVICES);
  __type(key, struct beaver_port_block);
  __type(value, struct beaver_service);
} service_ranges SEC(".maps");

struct {
  __uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
  __uint(max_entries, BEAVER_MAX_COUNTED_VIPS);
  __type(key, __u32);
  __type(value, struct beaver_traffic);
} vip_traffic SEC(".maps");

struct {
  __uint(type, BPF_MAP_TYPE_HASH);
  __uint(map_flags, BPF_F_NO_PREALLOC);
  __uint(max_entries, BEAVER_MAX_DEVICES);
  __type(key, struct beaver_way_in);
  __type(value, __u32);
} ignored SEC(".maps");

// The MAC addresses that the host sends from, as the first six bytes of each key.
struct {
  __uint(type, BPF_MAP_TYPE_HASH);
  __uint(map_flags, BPF_F_NO_PREALLOC);
  __uint(max_entries, BEAVER_MAX_DEVICES);
  __type(key, __u64);
  __type(value, __u32);
} own_macs SEC(".maps");

// By the index of a device with native XDP.
struct {
  __uint(type, BPF_MAP_TYPE_HASH);
  __uint(map_flags, BPF_F_NO_PREALLOC);
  __uint(max_entries, BEAVER_MAX_DEVICES);
  __type(key, __u32);
  __type(value, struct beaver_tags);
} wire_tags SEC(".maps");

// For each target, the VIP and port that its replies usually come from.
struct {
  __uint(type, BPF_MAP_TYPE_HASH);
  __uint(map_flags, BPF_F_NO_PREALLOC);
  __uint(max_entries, BEAVER_MAX_SERVICES);
  __type(key, struct beaver_endpoint);
  __type(value, struct beaver_endpoint);
} targets SEC(".maps");

// The connections whose replies come from somewhere else.
struct {
  __uint(type, BPF_MAP_TYPE_LRU_HASH);
  __uint(max_entries, 65536);
  __type(key, struct beaver_connection);
  __type(value, struct beaver_endpoint);
} origins SEC(".maps");

// By what the service sees: each UDP flow, with no address in its target, since a socket that is
// bound to all of them answers from any; and each TCP connection whose client has another port.
struct {
  __uint(type, BPF_MAP_TYPE_LRU_HASH);
  __uint(max_entries, 65536);
  __type(key, struct beaver_connection);
  __type(value, struct beaver_way_back);
} ways_back SEC(".maps");

// By what is on the wire: the port that the service sees, where that is not the client's own.
struct {
  __uint(type, BPF_MAP_TYPE_LRU_HASH);
  __uint(max_entries, 16384);
  __type(key, struct beaver_connection);
  __type(value, __u32);
} client_ports SEC(".maps");

// By what the kernel sees: the TCP connections that it passes on, as to a container. One that the
// service has closed moves to the second map, so that it pushes out no open one.
struct {
  __uint(type, BPF_MAP_TYPE_LRU_HASH);
  __uint(max_entries, 65536);
  __type(key, struct beaver_connection);
  __type(value, __u32);
} forwarded SEC(".maps");

struct {
  __uint(type, BPF_MAP_TYPE_LRU_HASH);
  __uint(max_entries, 8192);
  __type(key, struct beaver_connection);
  __type(value, __u32);
} closing SEC(".maps");

// What a first fragment showed: on arrival its destination, and on leaving its new source.
struct {
  __uint(type, BPF_MAP_TYPE_LRU_HASH);
  __uint(max_entries, 4096);
  __type(key, struct beaver_datagram);
  __type(value, struct beaver_endpoint);
} fragments SEC(".maps");

struct {
  __uint(type, BPF_MAP_TYPE_LRU_HASH);
  __uint(max_entries, 1024);
  __type(key, struct beaver_bypass_key);
  __type(value, struct beaver_bypass_count);
} bypass_sources SEC(".maps");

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

// Wakes the agent early, as `counts` is filling or `splitting_device` is set.
struct {
  __uint(type, BPF_MAP_TYPE_RINGBUF);
  __uint(max_entries, 4096);
} filling SEC(".maps");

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

// Every bit of either word can change each bit of the result.
static __always_inline __u32 mix(__u32 a, __u32 b) {
  return (a * 0x9e3779b97f4a7c15ULL + b * 0xbb67ae8584caa73bULL) >> 32;
}

static __always_inline bool is_ipv4(const struct beaver_address* address) {
  return !(address->words[0] | address->words[1] | (address->words[2] ^ bpf_htonl(0xffff)));
}

static __always_inline bool same_address(const struct beaver_address* a,
                                         const struct beaver_address* b) {
  return !((a->words[0] ^ b->words[0]) | (a->words[1] ^ b->words[1]) | (a->words[2] ^ b->words[2]) |
           (a->words[3] ^ b->words[3]));
}

// The key is a copy, as Linux 6.1 takes none that lies in a global function's pointer argument.
static __always_inline enum beaver_host find_host(const struct beaver_address* address) {
  struct beaver_address key = *address;
  __u32* host = bpf_map_lookup_elem(&hosts, &key);
  return host ? *host : BEAVER_HOST_OTHER;
}

static __always_inline bool is_ignored(__u32 device, __u32 vlan) {
  struct beaver_way_in key = {device, vlan};
  return bpf_map_lookup_elem(&ignored, &key);
}
