#pragma once

#include <array>
#include <cstdint>
#include <string_view>

namespace beaver::slb {

// What became of a packet. The names are those of the counters.
enum class Outcome : uint8_t {
  kForwarded,
  kArp,
  kOtherMac,
  kNotIpv4,
  kTruncated,
  kBadIpHeader,
  kBadIpChecksum,
  kFragment,
  kNotTcpOrUdp,
  kBadTransportHeader,
  kNoService,
  kBadGeneve,
  kGeneveFromStranger,
  kNoBackend,
  kNoNeighbor,
  kTooBig,
  kBadBuffer,
  // These count packets a second time, after one of the outcomes above.
  kFlowTableFull,
  kSendQueueFull,
  kArpQueueFull,
  kCount,
};

inline std::string_view Name(Outcome outcome) {
  constexpr auto kNames = std::to_array<std::string_view>({"forwarded",
                                                           "arp",
                                                           "drop_other_mac",
                                                           "drop_not_ipv4",
                                                           "drop_truncated",
                                                           "drop_bad_ip_header",
                                                           "drop_bad_ip_checksum",
                                                           "drop_fragment",
                                                           "drop_not_tcp_or_udp",
                                                           "drop_bad_transport_header",
                                                           "drop_no_service",
                                                           "drop_bad_geneve",
                                                           "drop_geneve_from_stranger",
                                                           "drop_no_backend",
                                                           "drop_no_neighbor",
                                                           "drop_too_big",
                                                           "drop_bad_buffer",
                                                           "flow_table_full",
                                                           "drop_send_queue_full",
                                                           "drop_arp_queue_full"});
  static_assert(kNames.size() == static_cast<size_t>(Outcome::kCount));
  return kNames[static_cast<size_t>(outcome)];
}

}  // namespace beaver::slb
