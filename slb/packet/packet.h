// Bounds-checked parsing of the headers that the SLB looks at.
#pragma once

#include <netinet/in.h>

#include <optional>

#include "slb/packet/checksum.h"
#include "slb/packet/flow.h"
#include "slb/packet/outcome.h"

namespace beaver::slb {

inline constexpr uint32_t kEthernetSize = 14;
inline constexpr uint32_t kVlanTagSize = 4;
inline constexpr uint32_t kIpv4Size = 20;
inline constexpr uint32_t kIpv6Size = 40;
inline constexpr uint32_t kUdpSize = 8;
inline constexpr uint32_t kTcpSize = 20;
inline constexpr uint32_t kIcmpSize = 8;
inline constexpr uint16_t kEtherTypeIpv4 = 0x0800;
inline constexpr uint16_t kEtherTypeArp = 0x0806;
inline constexpr uint16_t kEtherTypeVlan = 0x8100;
inline constexpr uint16_t kEtherTypeIpv6 = 0x86dd;

// An Ethernet header, with up to two VLAN tags.
struct Link {
  static std::optional<Link> Parse(std::span<const uint8_t> frame);

  // Writes a header that ends at `end`, and returns its start. A `vlan` of zero means no tag.
  static uint8_t* Write(uint8_t* end, const MacAddress& to, const MacAddress& from, uint16_t vlan,
                        uint16_t type);

  uint32_t size = kEthernetSize;
  uint16_t type = 0;
  uint16_t vlan = 0;  // Of the outer tag.
};

// An IP packet whose headers have been checked. In `flow`, ICMPv6 counts as ICMP.
struct Packet {
  enum class Piece : uint8_t { kWhole, kFirst, kLater };

  bool v4() const { return IpVersion(ip) == 4; }
  uint8_t* transport() const { return ip + header_size; }
  uint32_t transport_size() const { return length - header_size; }

  uint8_t* ip = nullptr;
  uint32_t length = 0;       // Without Ethernet's padding.
  uint32_t header_size = 0;  // With options or extension headers.
  Flow flow;                 // A later fragment shows no ports, and in IPv6 perhaps no protocol.
  Piece piece = Piece::kWhole;
  uint32_t fragment_id = 0;
};

// These return kForwarded, or the reason to drop the packet.

// `type` is an EtherType.
Outcome ParseIp(uint16_t type, std::span<uint8_t> bytes, Packet& packet);
// The flow of the packet that an ICMP error quotes. The quote may end just after the ports.
Outcome ParseQuote(const Packet& error, Flow& quoted);

// Writes an IP header in front of a message, and returns the whole packet.
std::span<uint8_t> PrependIp(std::span<uint8_t> message, const IpAddress& from, const IpAddress& to,
                             uint8_t protocol, uint8_t ttl = 64);

// Whether a whole packet's TCP or UDP header is sound, with `available` bytes from its start.
inline bool TransportFits(uint8_t protocol, const uint8_t* header, uint32_t available) {
  if (protocol == IPPROTO_TCP) {
    return available >= kTcpSize &&
           (header[tcp::kDataOffset] >> 4) * 4U - kTcpSize <= available - kTcpSize;
  }
  return protocol == IPPROTO_UDP && available >= kUdpSize &&
         LoadBig<uint16_t>(header + udp::kLength) - kUdpSize <= available - kUdpSize;
}

// A SYN with no ACK.
inline bool OpensConnection(const uint8_t* header) {
  return (header[tcp::kFlags] & (tcp::kSyn | tcp::kAck)) == tcp::kSyn;
}

// The DSCP, in place in its byte.
inline uint8_t DscpOf(const uint8_t* ip) {
  return (IpVersion(ip) == 4 ? ip[ipv4::kTrafficClass] : LoadBig<uint16_t>(ip) >> 4) & 0xfc;
}

}  // namespace beaver::slb
