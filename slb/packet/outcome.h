#pragma once

#include <array>
#include <cstdint>
#include <string_view>

namespace beaver::slb {

// What became of a packet. The names are those of the counters.
enum class Outcome : uint8_t {
  kForwarded,
  kArp,
  kNeighborDiscovery,
  kPingAnswered,
  kMulticast,
  kOtherMac,
  kOtherVlan,
  kNotIp,
  kTruncated,
  kBadIpHeader,
  kBadIpChecksum,
  kFragment,
  kNotTcpOrUdp,
  kBadTransportHeader,
  kOtherIcmp,
  kShortQuote,
  kBadQuote,
  kPingLimited,
  kNoService,
  kBadGeneve,
  kGeneveFromStranger,
  kNoBackend,
  kNoNeighbor,
  kTooBig,
  kBadBuffer,
  kNoBuffer,
  kFenced,
  kRefused,
  kProbeAnswered,
  kOverLimit,
  // These count packets a second time, beside one of the outcomes above.
  kFragmentHeld,
  kFragmented,
  kTooBigSent,
  kTooBigLimited,
  kReturned,
  kFlowTableFull,
  kCaptureMissed,
  kSendQueueFull,
  kArpQueueFull,
  kCount,
};

inline std::string_view Name(Outcome outcome) {
  constexpr auto kNames = std::to_array<std::string_view>(
      {"forwarded",
       "arp",
       "neighbor_discovery",
       "ping_answered",
       "multicast",
       "drop_other_mac",
       "drop_other_vlan",
       "drop_not_ipv4",  // Nor IPv6. Monitoring knows it by this name.
       "drop_truncated",
       "drop_bad_ip_header",
       "drop_bad_ip_checksum",
       "drop_fragment",
       "drop_not_tcp_or_udp",
       "drop_bad_transport_header",
       "drop_other_icmp",
       "drop_short_quote",
       "drop_bad_quote",
       "drop_ping_limited",
       "drop_no_service",
       "drop_bad_geneve",
       "drop_geneve_from_stranger",
       "drop_no_backend",
       "drop_no_neighbor",
       "drop_too_big",
       "drop_bad_buffer",
       "drop_no_buffer",
       "drop_fenced",
       "drop_refused",
       "probe_answered",
       "drop_over_limit",
       "fragment_held",
       "fragmented",
       "too_big_sent",
       "too_big_limited",
       "returned",
       "flow_table_full",
       "capture_missed",
       "drop_send_queue_full",
       "drop_arp_queue_full"});
  static_assert(kNames.size() == static_cast<size_t>(Outcome::kCount));
  return kNames[static_cast<size_t>(outcome)];
}

}  // namespace beaver::slb
