// Where each field lies, in bytes from the start of its header, and the bits within some of them.
#pragma once

#include <cstdint>

namespace beaver::slb {

namespace ethernet {
inline constexpr uint32_t kSource = 6;
inline constexpr uint32_t kType = 12;
inline constexpr uint32_t kTypeSize = 2;  // The last type lies just ahead of the payload.
inline constexpr uint16_t kVlanIdBits = 0xfff;
inline constexpr uint8_t kMulticastBit = 1;  // Of an address's first byte.
}  // namespace ethernet

namespace ipv4 {
inline constexpr uint32_t kTrafficClass = 1;
inline constexpr uint32_t kTotalLength = 2;
inline constexpr uint32_t kId = 4;
inline constexpr uint32_t kFragment = 6;
inline constexpr uint32_t kTtl = 8;
inline constexpr uint32_t kProtocol = 9;
inline constexpr uint32_t kChecksum = 10;
inline constexpr uint32_t kSource = 12;
inline constexpr uint32_t kDestination = 16;
inline constexpr uint32_t kAddressSize = 4;
inline constexpr uint8_t kPlainStart = 0x45;  // The first byte, with no options.
inline constexpr uint16_t kDontFragment = 0x4000;
inline constexpr uint16_t kMoreFragments = 0x2000;
inline constexpr uint16_t kFragmentOffsetBits = 0x1fff;

inline uint32_t HeaderSize(const uint8_t* ip) { return (ip[0] & 0xfU) * 4; }
}  // namespace ipv4

namespace ipv6 {
inline constexpr uint32_t kPayloadLength = 4;
inline constexpr uint32_t kNextHeader = 6;
inline constexpr uint32_t kHopLimit = 7;
inline constexpr uint32_t kSource = 8;
inline constexpr uint32_t kDestination = 24;
inline constexpr uint32_t kAddressSize = 16;
inline constexpr uint8_t kPlainStart = 0x60;  // The first byte, with no traffic class.
}  // namespace ipv6

namespace ipv6_extension {
inline constexpr uint32_t kNextHeader = 0;
inline constexpr uint32_t kLength = 1;
inline constexpr uint32_t kFragment = 2;  // The offset, and in the lowest bit whether more follow.
inline constexpr uint32_t kFragmentId = 4;
}  // namespace ipv6_extension

namespace tcp {
inline constexpr uint32_t kDestinationPort = 2;
inline constexpr uint32_t kSequence = 4;
inline constexpr uint32_t kAcknowledgement = 8;
inline constexpr uint32_t kDataOffset = 12;
inline constexpr uint32_t kFlags = 13;
inline constexpr uint32_t kChecksum = 16;
inline constexpr uint8_t kFin = 0x01;
inline constexpr uint8_t kSyn = 0x02;
inline constexpr uint8_t kReset = 0x04;
inline constexpr uint8_t kAck = 0x10;
}  // namespace tcp

namespace udp {
inline constexpr uint32_t kDestinationPort = 2;
inline constexpr uint32_t kLength = 4;
inline constexpr uint32_t kChecksum = 6;
}  // namespace udp

namespace icmp {
inline constexpr uint32_t kType = 0;
inline constexpr uint32_t kCode = 1;
inline constexpr uint32_t kChecksum = 2;
inline constexpr uint32_t kMtu = 4;
}  // namespace icmp

namespace geneve {
inline constexpr uint32_t kInnerType = 2;
}  // namespace geneve

inline int IpVersion(const uint8_t* ip) { return ip[0] >> 4; }

}  // namespace beaver::slb
