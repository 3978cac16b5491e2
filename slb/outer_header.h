#pragma once

#include <array>

#include "common/address.h"
#include "proto/geneve.h"
#include "proto/ids.h"
#include "slb/packet.h"

namespace beaver::slb {

// The Ethernet, IPv4, UDP and Geneve headers for one backend, ready but for what varies by packet.
class OuterHeader {
 public:
  static constexpr uint32_t kSize = kEthernetSize + BEAVER_WRAP_SIZE;

  struct Fields {
    MacAddress source_mac;
    MacAddress next_hop_mac;
    IpAddress source;
    IpAddress destination;
    uint16_t port;
    GroupId group;
  };

  OuterHeader() = default;
  explicit OuterHeader(const Fields& fields);

  // Writes the kSize bytes in front of the packet.
  void Prepend(const Packet& packet, uint64_t flow_hash, SnapshotId sid) const {
    uint8_t* frame = packet.ip - kSize;
    uint8_t* ip = frame + kEthernetSize;
    uint8_t* udp = ip + kIpv4Size;
    // The fabric sees the packet's DSCP but not its ECN bits, as no backend would copy a mark in.
    const uint8_t dscp = packet.ip[1] & 0xfc;
    const uint16_t length = packet.length + BEAVER_WRAP_SIZE;
    const uint32_t sum = uint32_t{partial_sum_} + dscp + length;

    std::memcpy(frame, bytes_.data(), bytes_.size());
    StoreBig<uint32_t>(ip, 0x45U << 24 | dscp << 16 | length);
    StoreBig<uint16_t>(ip + 10, ~((sum + std::rotl(sum, 16)) >> 16));
    StoreBig<uint16_t>(udp, flow_hash | BEAVER_WRAP_PORT_BITS);
    StoreBig<uint16_t>(udp + 4, length - kIpv4Size);
    StoreBig(udp + kUdpSize + BEAVER_GENEVE_SID_OFFSET, sid.value());
  }

 private:
  std::array<uint8_t, kSize - sizeof(uint64_t)> bytes_{};  // Up to the snapshot id.
  uint16_t partial_sum_ = 0;  // Of the IPv4 header with no DSCP and no length.
};

}  // namespace beaver::slb
