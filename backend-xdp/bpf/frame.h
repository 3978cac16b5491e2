// The Ethernet frame as a driver hands it to XDP: its VLAN tags, and its buffers.
#pragma once

#include "backend-xdp/bpf/parse.h"

#define VLAN_TAG_SIZE 4
#define VLAN_ID_MASK 0x0fff
// Two tags, the wrapping and TCP in IPv6 fit. No ordinary first buffer is as small.
#define LEAST_FIRST_BUFFER 192

// With jumbo frames, mlx5 leaves the first buffer empty. No helper can take bytes off the front of
// a later one, so the agent has to change to generic XDP.
static __always_inline bool has_split_headers(struct xdp_md* context) {
  void* start = (void*)(long)context->data;
  void* end = (void*)(long)context->data_end;
  if (start + LEAST_FIRST_BUFFER <= end || bpf_xdp_get_buff_len(context) == end - start) {
    return false;
  }
  __u32 device = context->ingress_ifindex;
  if (!splitting_device) {
    splitting_device = device;
    bpf_ringbuf_output(&filling, &device, sizeof device, 0);
  }
  return true;
}

// Returns the header's size, or zero if the frame ends within it.
static __always_inline __u32 parse_link(struct xdp_md* context, __u16* type) {
  for (__u32 size = ETH_HLEN;; size += VLAN_TAG_SIZE) {
    __be16 field;
    if (!load((struct bytes){context, true}, size - sizeof field, &field, sizeof field)) return 0;
    *type = bpf_ntohs(field);
    bool tag = *type == ETH_P_8021Q || *type == ETH_P_8021AD;
    if (!tag || size == ETH_HLEN + BEAVER_MOST_VLAN_TAGS * VLAN_TAG_SIZE) return size;
  }
}

static __always_inline bool is_on_ignored_vlan(struct xdp_md* context, __u32 link_size) {
  __be16 tag[2];
  if (link_size == ETH_HLEN || !load((struct bytes){context, true}, 2 * ETH_ALEN, tag, sizeof tag))
    return false;
  __u32 vlan = bpf_ntohs(tag[1]) & VLAN_ID_MASK;
  return tag[0] == bpf_htons(ETH_P_8021Q) && vlan && is_ignored(context->ingress_ifindex, vlan);
}

static __always_inline bool has_own_mac_at(struct xdp_md* context, __u32 offset) {
  __u64 mac = 0;
  return !bpf_xdp_load_bytes(context, offset, &mac, ETH_ALEN) &&
         bpf_map_lookup_elem(&own_macs, &mac);
}

// A switch floods the host's own frames back to a bond's other links, where the kernel drops them.
static __always_inline bool is_own_frame(struct xdp_md* context) {
  return has_own_mac_at(context, ETH_ALEN) && !has_own_mac_at(context, 0);
}

// Before XDP_TX, puts back the outer tags that the NIC took off.
__attribute__((noinline)) int restore_tags(struct xdp_md* context, __u32 link_size) {
  __u32 device = context->ingress_ifindex;
  struct beaver_tags* wire = bpf_map_lookup_elem(&wire_tags, &device);
  if (!wire) return true;
  __u32 wanted_size = ETH_HLEN + (wire->tags[1] ? 2 : 1) * VLAN_TAG_SIZE;
  if (link_size >= wanted_size) return true;
  struct {
    __u8 macs[2 * ETH_ALEN];
    struct beaver_tags tags;
  } head = {.tags = *wire};
  if (bpf_xdp_load_bytes(context, 0, head.macs, sizeof head.macs)) return false;
  if (wanted_size - link_size == VLAN_TAG_SIZE) {
    return !bpf_xdp_adjust_head(context, -VLAN_TAG_SIZE) &&
           !bpf_xdp_store_bytes(context, 0, &head, sizeof head - VLAN_TAG_SIZE);
  }
  return !bpf_xdp_adjust_head(context, -2 * VLAN_TAG_SIZE) &&
         !bpf_xdp_store_bytes(context, 0, &head, sizeof head);
}
