// The ICMP that the SLB reads and writes, in both families.
#pragma once

#include "slb/packet/packet.h"

namespace beaver::slb {

enum class IcmpKind : uint8_t { kEchoRequest, kError, kNeighborDiscovery, kOther };

// For a packet that shows an ICMP header.
IcmpKind KindOfIcmp(const Packet& packet);

// Writes an IP header in front of an ICMP message, and fills in both checksums.
// Returns the whole IP packet.
std::span<uint8_t> WrapIcmp(std::span<uint8_t> message, const IpAddress& from, const IpAddress& to,
                            uint8_t ttl = 64);

// These turn the packet into the answer, in its own buffer, and return that IP packet.
std::span<uint8_t> MakeEchoReply(const Packet& request);
// These two need 48 bytes of room in front.
std::span<uint8_t> MakeTooBig(const Packet& packet, uint16_t mtu);
std::span<uint8_t> MakePortUnreachable(const Packet& packet);

// False where RFC 1122 or RFC 4443 forbids an error.
bool MayAnswerWithError(const Packet& packet);

}  // namespace beaver::slb
