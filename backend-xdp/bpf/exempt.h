// Which unstamped packets are no bypass, because they cannot carry a message to the service.
#pragma once

#include "backend-xdp/bpf/parse.h"

#define ETHER_TYPE_LLDP 0x88cc
#define ICMPV6_FIRST_LINK_TYPE 130  // Listener query, report and done, then neighbour discovery.
#define ICMPV6_LAST_LINK_TYPE 137
#define ICMPV6_LISTENER_REPORT_V2 143

// ARP, LLDP, LACP, and the frames with a length for a type, such as spanning tree's.
static __always_inline bool is_link_control(__u16 ether_type) {
  return ether_type == ETH_P_ARP || ether_type == ETHER_TYPE_LLDP || ether_type == ETH_P_SLOW ||
         ether_type < ETH_P_802_3_MIN;
}

static __always_inline bool is_network_control(const struct flow* flow) {
  __u8 type = flow->ipv6 ? flow->icmp_type : 0;
  return flow->protocol == IPPROTO_IGMP || type == ICMPV6_LISTENER_REPORT_V2 ||
         (type >= ICMPV6_FIRST_LINK_TYPE && type <= ICMPV6_LAST_LINK_TYPE);
}

// A global function, so that the verifier checks it once.
__attribute__((noinline)) int is_from_controller(const struct flow* flow) {
  if (!flow) return false;
  for (int i = 0; i < BEAVER_MAX_CONTROLLERS; i++) {
    const struct beaver_endpoint* controller = &settings.controllers[i];
    if (flow->source_port == controller->port && same_address(&flow->source, &controller->address))
      return true;
  }
  return false;
}

__attribute__((noinline)) int is_limit_server(const struct beaver_address* address, __u32 port) {
  for (int i = 0; address && port && i < BEAVER_MAX_CONTROLLERS; i++) {
    const struct beaver_endpoint* server = &settings.limit_servers[i];
    if (port == server->port && same_address(address, &server->address)) return true;
  }
  return false;
}

static __always_inline bool is_limit_port(__be16 port) {
  return port && port == settings.limit_port;
}

// Either backend of a pair may have dialled.
__attribute__((noinline)) int is_log_stream(const struct flow* flow) {
  if (!flow || !settings.log_port) return false;
  return flow->destination_port == settings.log_port ||
         (settings.partner.port && flow->source_port == settings.partner.port &&
          same_address(&flow->source, &settings.partner.address));
}

static __always_inline bool is_beaver_control(const struct flow* flow) {
  if (flow->protocol == IPPROTO_UDP)
    return flow->destination_port == settings.control_port || is_limit_port(flow->destination_port);
  if (flow->protocol != IPPROTO_TCP) return false;
  return is_log_stream(flow) ||
         (settings.metrics_port && flow->destination_port == settings.metrics_port) ||
         is_from_controller(flow) ||
         (settings.limit_port && is_limit_server(&flow->source, flow->source_port));
}

// A global function, so that the verifier checks it once and not once per rule.
__attribute__((noinline)) int matches_ignore_rule(const struct flow* flow, __u32 index) {
  if (!flow || index >= BEAVER_MAX_IGNORE_RULES) return false;
  const struct beaver_ignore_rule* rule = &settings.ignore[index];
  __u32 differences = 0;
  for (int i = 0; i < 4; i++) {
    differences |= (flow->source.words[i] ^ rule->from.words[i]) & rule->from_mask.words[i];
  }
  __u32 protocol = flow->protocol == IPPROTO_ICMPV6 ? IPPROTO_ICMP : flow->protocol;
  return !differences && (!rule->protocol || rule->protocol == protocol) &&
         (!rule->port || rule->port == flow->destination_port) &&
         (!rule->remote_port || rule->remote_port == flow->source_port);
}

static __always_inline bool is_exempt(const struct flow* flow) {
  if (is_network_control(flow)) return true;
  // Or any client could pass unseen by using, say, source port 53.
  if (find_host(&flow->destination) == BEAVER_HOST_VIP) return false;
  if (is_beaver_control(flow)) return true;
  for (__u32 i = 0; i < BEAVER_MAX_IGNORE_RULES && i < settings.ignore_count; i++) {
    if (matches_ignore_rule(flow, i)) return true;
  }
  return false;
}
