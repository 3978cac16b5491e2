// Short cuts for plain TCP and UDP in IPv4. They leave anything unusual, untouched, to ingress.h
// and egress.h. They make as few calls as they can: with mitigations, one return can cost 20 ns.
#pragma once

#include "backend-xdp/bpf/egress.h"
#include "backend-xdp/bpf/ingress.h"

#define NOT_PLAIN (-2)

// What both TCP's and UDP's headers start with.
struct ports {
  __be16 source;
  __be16 destination;
};

// The Ethernet header is not part of it, so that the compiler takes its fields for aligned.
struct plain_packet {
  struct iphdr ip;
  union {
    struct ports ports;
    struct tcphdr tcp;
  };
};

// `end` must leave room for UDP's header; this checks for TCP's.
static __always_inline bool is_plain(const struct plain_packet* packet, const void* end) {
  return *(__u8*)&packet->ip == 0x45 &&
         !(packet->ip.frag_off & bpf_htons(IPV4_FRAGMENT_OFFSET | IPV4_MORE_FRAGMENTS)) &&
         (packet->ip.protocol == IPPROTO_UDP ||
          (packet->ip.protocol == IPPROTO_TCP && (void*)(packet + 1) <= end));
}

// Looks up what `path` is for. It is left invalid unless its packets may take the short cut.
__attribute__((noinline)) int learn_path(struct beaver_path* path) {
  if (!path) return false;
  __u32 edition = *(volatile __u32*)&settings.edition;  // Ahead of what it vouches for.
  struct beaver_address sender = map_ipv4(path->sender);
  struct flow flow = {.destination = map_ipv4(path->destination),
                      .destination_port = path->port,
                      .protocol = path->protocol};
  struct beaver_service* service = find_service(&flow);
  enum beaver_host host = find_host(&sender);
  bool to_self = same_address(&flow.destination, &settings.address) && !settings.translates;
  if (settings.fence || (host != BEAVER_HOST_SLB && host != BEAVER_HOST_PEER) ||
      (service ? service->target_port : !to_self))
    return false;
  path->has_service = service != NULL;
  if (service) path->service = *service;
  path->edition = edition;
  return true;
}

// Each CPU remembers recent paths, which saves two look-ups in hash maps.
static __always_inline struct beaver_path* find_path(struct beaver_cpu* cpu, __be32 sender,
                                                     const struct plain_packet* inner) {
  __be32 destination = inner->ip.daddr;
  __be16 port = destination == settings.address.words[3] ? 0 : inner->ports.destination;
  struct beaver_path* path = &cpu->paths[mix(sender, destination ^ port) % BEAVER_PATHS];
  if (path->edition == settings.edition && path->sender == sender &&
      path->destination == destination && path->port == port &&
      path->protocol == inner->ip.protocol) {
    return path;
  }
  *path = (struct beaver_path){
      .sender = sender, .destination = destination, .port = port, .protocol = inner->ip.protocol};
  return learn_path(path) ? path : NULL;
}

static __always_inline bool is_plain_wrapping(const struct wrapping* outer) {
  return *(__u8*)&outer->ip == 0x45 && outer->ip.protocol == IPPROTO_UDP &&
         !(outer->ip.frag_off & bpf_htons(IPV4_FRAGMENT_OFFSET | IPV4_MORE_FRAGMENTS)) &&
         !settings.ipv6 && outer->ip.daddr == settings.address.words[3] &&
         outer->tunnel.udp.dest == settings.geneve_port &&
         (outer->tunnel.udp.source & bpf_htons(BEAVER_WRAP_PORT_SURE)) &&
         outer->tunnel.stamp.kind == bpf_htonl(BEAVER_GENEVE_IPV4_WORD) &&
         is_our_stamp(&outer->tunnel.stamp);
}

// The flow is kept off the stack, which `receive` needs.
static __always_inline bool is_plain_corrupt(struct xdp_md* context,
                                             const struct plain_packet* inner) {
  __u32 first = 0;
  struct flows* flows = bpf_map_lookup_elem(&parsed, &first);
  if (!flows) return true;
  flows->inner = (struct flow){.source = map_ipv4(inner->ip.saddr),
                               .destination = map_ipv4(inner->ip.daddr),
                               .length = bpf_ntohs(inner->ip.tot_len),
                               .start = ETH_HLEN + BEAVER_WRAP_SIZE,
                               .transport = ETH_HLEN + BEAVER_WRAP_SIZE + sizeof inner->ip,
                               .protocol = inner->ip.protocol};
  return is_corrupt(context, &flows->inner);
}

// Returns whether the flow needs no more than this. See claim_udp_port.
__attribute__((noinline)) int note_plain_udp(__be32 client, __be32 destination, __u32 client_port,
                                             __u32 port) {
  if (client == settings.address.words[3]) return false;
  struct beaver_connection key = udp_key(port, map_ipv4(client), client_port);
  struct beaver_way_back* way = bpf_map_lookup_elem(&ways_back, &key);
  if (destination == settings.address.words[3]) return !way;
  struct beaver_way_back own = {
      {map_ipv4(destination), port, IPPROTO_UDP}, client_port, this_second()};
  if (!way) {
    bpf_map_update_elem(&ways_back, &key, &own, BPF_ANY);
    return true;
  }
  if (!leads_back_to(way, &own)) return false;
  way->second = own.second;
  return true;
}

__attribute__((noinline)) int is_plain_udp_reply(__be32 source, __be32 client, __u32 port,
                                                 __u32 client_port) {
  struct beaver_connection key = udp_key(port, map_ipv4(client), client_port);
  struct beaver_way_back* way = bpf_map_lookup_elem(&ways_back, &key);
  return !way || (way->origin.address.words[3] == source && way->client_port == client_port &&
                  client != source);
}

static __always_inline int receive_plain(struct xdp_md* context, struct beaver_cpu* cpu,
                                         volatile __u64* id) {
  struct ethhdr* ethernet = (void*)(long)context->data;
  void* end = (void*)(long)context->data_end;
  struct wrapping* outer = (void*)(ethernet + 1);
  struct plain_packet* inner = (void*)(outer + 1);
  if ((void*)&inner->ports + sizeof(struct udphdr) > end ||
      ethernet->h_proto != bpf_htons(ETH_P_IP) || !is_plain_wrapping(outer) ||
      !is_plain(inner, end)) {
    return NOT_PLAIN;
  }
  __u32 length = bpf_ntohs(inner->ip.tot_len);
  __u64 stamp = bpf_be64_to_cpu(outer->tunnel.stamp.sid);
  if (length + sizeof *outer > bpf_ntohs(outer->ip.tot_len) || !stamp || stamp > settings.reserved)
    return NOT_PLAIN;
  struct beaver_path* path = find_path(cpu, outer->ip.saddr, inner);
  if (!path || (settings.verifies_checksums && is_plain_corrupt(context, inner)) || !cut(id, stamp))
    return NOT_PLAIN;
  if (settings.has_udp && inner->ip.protocol == IPPROTO_UDP &&
      !note_plain_udp(inner->ip.saddr, inner->ip.daddr, inner->ports.source,
                      inner->ports.destination)) {
    return NOT_PLAIN;
  }

  if (path->has_service) {
    struct beaver_address client = map_ipv4(inner->ip.saddr);
    bool opens = inner->ip.protocol == IPPROTO_TCP && (void*)(inner + 1) <= end && inner->tcp.syn &&
                 !inner->tcp.ack;
    count(cpu, *id, &path->service, &client, length, opens);
  }
  audit_passed(*id, inner->ports.source);
  __u16* from = (void*)ethernet;
  __u16* to = (void*)inner - ETH_HLEN;
  for (int i = 0; i < ETH_HLEN / 2; i++) to[i] = from[i];
  cpu->events[BEAVER_EVENT_UNWRAPPED]++;
  return bpf_xdp_adjust_head(context, sizeof *outer) ? drop(cpu, BEAVER_EVENT_DROP_NO_HEADROOM)
                                                     : XDP_PASS;
}

// Each CPU remembers what its recent destinations are.
static __always_inline enum beaver_host find_receiver(struct beaver_cpu* cpu, __be32 destination) {
  struct beaver_receiver* known = &cpu->receivers[mix(destination, 0) % BEAVER_PATHS];
  __u32 edition = *(volatile __u32*)&settings.edition;
  if (known->edition != edition || known->address != destination) {
    struct beaver_address address = map_ipv4(destination);
    *known = (struct beaver_receiver){destination, edition, find_host(&address)};
  }
  return known->host;
}

static __always_inline int wrap_plain(struct __sk_buff* packet, struct beaver_cpu* cpu,
                                      const struct plain_packet* inner, __u64 id) {
  __u32 length = packet->len - ETH_HLEN;
  __u8 dscp = inner->ip.tos & 0xfc;
  __be32 destination = inner->ip.daddr;
  __u16 hash = hash_flow(destination, inner->ports.source, inner->ports.destination);
  // A program that writes in place would have to make sure of a private copy of every TCP packet.
  struct wrapping outer;
  write_ipv4(&outer.ip, length, dscp, destination);
  write_tunnel(&outer.tunnel, length, hash, false, id);
  if (!prepend(packet, &outer, sizeof outer, BPF_F_ADJ_ROOM_ENCAP_L3_IPV4)) return NOT_PLAIN;
  cpu->events[BEAVER_EVENT_WRAPPED]++;
  return TC_ACT_UNSPEC;
}

static __always_inline int transmit_plain(struct __sk_buff* packet) {
  struct plain_packet* inner = (void*)(long)packet->data + ETH_HLEN;
  void* end = (void*)(long)packet->data_end;
  struct beaver_cpu* cpu = this_cpu();
  volatile __u64* id = current_sid();
  if (!cpu || !id || packet->protocol != bpf_htons(ETH_P_IP) || settings.translates ||
      settings.ipv6 || settings.fence || (void*)&inner->ports + sizeof(struct udphdr) > end ||
      !is_plain(inner, end)) {
    return NOT_PLAIN;
  }
  __u32 transport_size = sizeof(struct udphdr);
  if (inner->ip.protocol == IPPROTO_TCP) {
    if ((void*)(inner + 1) > end || inner->tcp.syn || packet->ingress_ifindex) return NOT_PLAIN;
    transport_size = inner->tcp.doff * 4;
  } else if (is_limit_port(inner->ports.source) ||
             (settings.has_udp &&
              !is_plain_udp_reply(inner->ip.saddr, inner->ip.daddr, inner->ports.source,
                                  inner->ports.destination))) {
    return NOT_PLAIN;
  }
  enum beaver_host receiver = find_receiver(cpu, inner->ip.daddr);
  if (receiver != BEAVER_HOST_PEER && receiver != BEAVER_HOST_VIP) return TC_ACT_UNSPEC;
  return fits_wrapped(packet, sizeof inner->ip + transport_size)
             ? wrap_plain(packet, cpu, inner, *id)
             : NOT_PLAIN;
}
