// Bounds-checked parsing of the headers that the SLB looks at.
#pragma once

#include <netinet/in.h>

#include <cstdint>
#include <cstring>

#include "common/numbers.h"
#include "slb/outcome.h"

namespace beaver::slb {

inline constexpr uint32_t kEthernetSize = 14;
inline constexpr uint32_t kIpv4Size = 20;
inline constexpr uint32_t kUdpSize = 8;
inline constexpr uint32_t kTcpSize = 20;
inline constexpr uint16_t kEtherTypeIpv4 = 0x0800;
inline constexpr uint16_t kEtherTypeArp = 0x0806;

// Adds the carries back in, leaving a 16-bit one's complement sum.
constexpr uint16_t FoldChecksum(uint64_t sum) {
  const auto high = static_cast<uint32_t>(sum >> 32);
  uint32_t word = static_cast<uint32_t>(sum) + high;
  word += word < high ? 1 : 0;
  return (word + std::rotl(word, 16)) >> 16;
}

// In the header's own byte order.
inline uint64_t SumIpv4Header(const uint8_t* header, uint32_t size) {
  const auto word = [header](uint32_t offset) {
    uint32_t value;
    std::memcpy(&value, header + offset, sizeof value);
    return uint64_t{value};
  };
  uint64_t sum = word(0) + word(4) + word(8) + word(12) + word(16);
  for (uint32_t offset = kIpv4Size; offset < size; offset += 4) sum += word(offset);
  return sum;
}

// A whole TCP or UDP packet over IPv4, whose headers have been checked. Numbers are in host order.
struct Packet {
  uint32_t source() const { return addresses >> 32; }
  uint32_t destination() const { return static_cast<uint32_t>(addresses); }
  uint16_t destination_port() const { return static_cast<uint16_t>(ports); }
  uint8_t* transport() const { return ip + static_cast<size_t>(ip[0] & 0xf) * 4; }
  // A SYN with no ACK.
  bool OpensConnection() const {
    return protocol == IPPROTO_TCP && (transport()[13] & 0x12) == 0x02;
  }

  uint8_t* ip;
  uint64_t addresses;  // Source, then destination.
  uint32_t ports;      // Likewise.
  uint16_t length;     // Of the IP packet, without Ethernet's padding.
  uint8_t protocol;
};

inline Outcome CheckTransport(uint8_t protocol, const uint8_t* header, uint32_t available) {
  uint32_t least = kTcpSize;
  uint32_t claimed = 0;
  if (protocol == IPPROTO_TCP) {
    if (available >= kTcpSize) claimed = (header[12] >> 4) * 4;
  } else if (protocol == IPPROTO_UDP) {
    least = kUdpSize;
    if (available >= kUdpSize) claimed = LoadBig<uint16_t>(header + 4);
  } else {
    return Outcome::kNotTcpOrUdp;
  }
  return claimed >= least && claimed <= available ? Outcome::kForwarded
                                                  : Outcome::kBadTransportHeader;
}

// Fills in `packet` and returns kForwarded, or returns the reason to drop it.
[[gnu::always_inline]] inline Outcome ParseIpv4(uint8_t* ip, uint32_t available, Packet& packet) {
  if (available < kIpv4Size) [[unlikely]] {
    return Outcome::kTruncated;
  }
  const uint32_t header_size = (ip[0] & 0xf) * 4;
  const uint32_t length = LoadBig<uint16_t>(ip + 2);
  if (ip[0] >> 4 != 4 || header_size < kIpv4Size || length < header_size) [[unlikely]] {
    return Outcome::kBadIpHeader;
  }
  if (length > available) [[unlikely]] {
    return Outcome::kTruncated;
  }
  if (FoldChecksum(SumIpv4Header(ip, header_size)) != 0xffff) [[unlikely]] {
    return Outcome::kBadIpChecksum;
  }
  if ((LoadBig<uint16_t>(ip + 6) & 0x3fff) != 0) [[unlikely]] {
    return Outcome::kFragment;
  }
  const Outcome transport = CheckTransport(ip[9], ip + header_size, length - header_size);
  if (transport != Outcome::kForwarded) [[unlikely]] {
    return transport;
  }
  packet = {ip, LoadBig<uint64_t>(ip + 12), LoadBig<uint32_t>(ip + header_size),
            static_cast<uint16_t>(length), ip[9]};
  return Outcome::kForwarded;
}

}  // namespace beaver::slb
