// Reads the server id from a QUIC packet's destination connection id, in the plaintext form of
// draft-ietf-quic-load-balancers: one octet, the server id, and then a nonce. It relies only on
// what RFC 8999 fixes for every version of QUIC.
#pragma once

#include <cstdint>
#include <optional>
#include <span>

namespace beaver::slb {

struct QuicRoute {
  // Empty if the id is too short, or says that it is not for routing.
  static std::optional<QuicRoute> Parse(std::span<const uint8_t> payload, size_t server_size) {
    constexpr uint8_t kLongHeaderBit = 0x80;
    constexpr size_t kLengthInLongHeader = 5;
    constexpr size_t kShortestNonce = 4;
    constexpr uint8_t kUnroutable = 0xe0;  // The first octet's three bits for the configuration.
    if (payload.empty()) return std::nullopt;
    QuicRoute route{.long_header = (payload[0] & kLongHeaderBit) != 0};
    std::span<const uint8_t> id = payload.subspan(1);
    if (route.long_header) {
      if (payload.size() <= kLengthInLongHeader) return std::nullopt;
      id = payload.subspan(kLengthInLongHeader + 1);
      if (id.size() < payload[kLengthInLongHeader]) return std::nullopt;
      id = id.first(payload[kLengthInLongHeader]);
    }
    if (id.size() < 1 + server_size + kShortestNonce || id[0] >= kUnroutable) return std::nullopt;
    for (const uint8_t byte : id.subspan(1, server_size)) route.server = route.server << 8 | byte;
    return route;
  }

  uint64_t server = 0;
  bool long_header = false;
};

}  // namespace beaver::slb
