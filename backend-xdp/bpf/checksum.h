// The checksum of a wrapped packet.
//
// A NIC that has checked the outer UDP header tells the kernel so after XDP has run, and the kernel
// takes that for the inner packet's. Where the agent cannot turn that off, XDP checks for itself.
#pragma once

#include "backend-xdp/bpf/parse.h"

#define SUM_BLOCK 64
#define SUM_CHUNK 2048
#define SUM_CHUNKS 5  // Enough for any MTU. A longer packet has not been on a wire.

struct chunk {
  __u32 words[(SUM_CHUNK + SUM_BLOCK) / sizeof(__u32)];
};

struct {
  __uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
  __uint(max_entries, 1);
  __type(key, __u32);
  __type(value, struct chunk);
} chunks SEC(".maps");

// `sum` must be below 2^48.
static __always_inline __u16 fold(__u64 sum) {
  for (int i = 0; i < 4; i++) sum = (sum & 0xffff) + (sum >> 16);
  return sum;
}

static __always_inline __u32 checksum_offset(const struct flow* flow) {
  if (!has_ports(flow)) return flow->transport + ICMP_CHECKSUM_OFFSET;
  return flow->transport + (flow->protocol == IPPROTO_TCP ? offsetof(struct tcphdr, check)
                                                          : offsetof(struct udphdr, check));
}

// The sum of up to SUM_CHUNK bytes, which may lie in any of the frame's buffers.
__attribute__((noinline)) int sum_chunk(struct xdp_md* context, __u32 offset, __u64 size) {
  __u32 first = 0;
  struct chunk* chunk = bpf_map_lookup_elem(&chunks, &first);
  __u64 last = size - 1;
  barrier_var(last);  // So that the verifier sees both bounds, on the register that is used.
  if (!chunk || last >= SUM_CHUNK) return 0;
  barrier_var(last);
  __u64* padding = (void*)chunk + (last & -SUM_BLOCK);
  for (int i = 0; i < SUM_BLOCK / sizeof *padding; i++) padding[i] = 0;
  if (bpf_xdp_load_bytes(context, offset, chunk, last + 1)) return 0;
  __u64 sum = 0;
  for (__u64 at = 0; at < SUM_CHUNK && at <= last; at += SUM_BLOCK) {
    const __u32* block = (void*)chunk + at;
#pragma unroll
    for (int i = 0; i < SUM_BLOCK / sizeof *block; i++) sum += block[i];
  }
  return fold(sum);
}

static __always_inline __u16 sum_pseudo_header(const struct flow* flow, __u32 size) {
  if (flow->protocol == IPPROTO_ICMP) return 0;
  __u64 sum = bpf_htons(flow->protocol) + bpf_htons(size);
  // What maps an IPv4 address into IPv6 adds nothing to the sum.
  for (int i = 0; i < 4; i++) sum += (__u64)flow->source.words[i] + flow->destination.words[i];
  return fold(sum);
}

// A fragment cannot be judged alone, and passes.
__attribute__((noinline)) int is_corrupt(struct xdp_md* context, const struct flow* flow) {
  if (!flow || flow->piece != PIECE_WHOLE || !(has_ports(flow) || is_icmp(flow))) return false;
  __u32 size = flow->start + flow->length - flow->transport;
  __u16 stated = 0;
  struct bytes bytes = {context, true};
  if (has_ports(flow) && !load(bytes, checksum_offset(flow), &stated, sizeof stated)) return false;
  if (flow->protocol == IPPROTO_UDP) {
    struct udphdr udp;
    if (!stated || !load(bytes, flow->transport, &udp, sizeof udp)) return false;
    size = bpf_ntohs(udp.len);
  }
  __u16 pseudo = sum_pseudo_header(flow, size);
  // From a peer on the same machine, the checksum is left unfinished.
  if (size > SUM_CHUNKS * SUM_CHUNK || (has_ports(flow) && stated == pseudo)) return false;
  __u64 sum = pseudo;
  for (__u32 at = 0; at < SUM_CHUNKS * SUM_CHUNK && at < size; at += SUM_CHUNK) {
    sum += sum_chunk(context, flow->transport + at, size - at < SUM_CHUNK ? size - at : SUM_CHUNK);
  }
  return fold(sum) != 0xffff;
}
