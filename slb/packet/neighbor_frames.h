// ARP (RFC 826) and IPv6 neighbour discovery (RFC 4861), as one kind of message.
#pragma once

#include <vector>

#include "slb/packet/packet.h"

namespace beaver::slb {

struct NeighborMessage {
  // Empty if the frame is malformed.
  static std::optional<NeighborMessage> Parse(std::span<const uint8_t> frame);

  // With no `to`, it goes to every host that may have `target`.
  std::vector<uint8_t> ToFrame(const std::optional<MacAddress>& to, uint16_t vlan) const;

  bool question = false;
  MacAddress sender_mac{};
  IpAddress sender;  // In an answer, the address that was asked for.
  IpAddress target;  // In an answer, who asked.
};

// The multicast frames that a host with this IPv6 address must receive.
std::vector<MacAddress> MulticastMacsFor(const IpAddress& own);

}  // namespace beaver::slb
