#pragma once

#include "proto/wire/geneve.h"
#include "proto/wire/ids.h"
#include "slb/packet/packet.h"

namespace beaver::slb {

// The Ethernet, IP, UDP and Geneve headers for one backend, ready but for what varies by packet.
class OuterHeader {
 public:
  // What the Prepend functions may write in front of a packet.
  static constexpr uint32_t kRoom = 88;

  struct Fields {
    MacAddress source_mac;
    MacAddress next_hop_mac;
    uint16_t vlan;
    IpAddress source;
    IpAddress destination;
    uint16_t port;
    GroupId group;
  };

  // What varies.
  struct Inner {
    uint8_t* ip;
    uint16_t length;
    uint16_t source_port;
    SnapshotId sid;
  };

  OuterHeader() = default;
  explicit OuterHeader(const Fields& fields);

  bool v4() const { return v4_; }
  uint32_t size() const { return size_; }
  uint32_t wrap_size() const { return v4_ ? BEAVER_WRAP_SIZE : BEAVER_WRAP_SIZE_IPV6; }

  // With `offload`, these leave the checksum as DPDK wants it for the port to finish.
  // The fabric sees the packet's DSCP but not its ECN bits, as no backend would copy a mark in.

  void PrependIpv4(const Inner& inner, bool offload) const {
    constexpr uint32_t kCopied = 64;
    const uint8_t dscp = DscpOf(inner.ip);
    const uint16_t length = inner.length + BEAVER_WRAP_SIZE;
    const uint32_t sum = uint32_t{partial_sum_} + dscp + length;
    std::memcpy(inner.ip - kSidSize - kCopied, bytes_.end() - kCopied, kCopied);
    uint8_t* ip = inner.ip - BEAVER_WRAP_SIZE;
    StoreBig<uint32_t>(ip, uint32_t{ipv4::kPlainStart} << 24 | dscp << 16 | length);
    if (!offload) StoreBig<uint16_t>(ip + ipv4::kChecksum, ~((sum + std::rotl(sum, 16)) >> 16));
    FinishUdp(inner);
  }

  void PrependIpv6(const Inner& inner, bool offload) const;

 private:
  static constexpr uint32_t kSidSize = 8;
  static constexpr uint32_t kUdpAndGeneve = kUdpSize + BEAVER_GENEVE_SIZE;

  static void FinishUdp(const Inner& inner) {
    uint8_t* udp = inner.ip - kUdpAndGeneve;
    StoreBig(udp, inner.source_port);
    StoreBig<uint16_t>(udp + udp::kLength, inner.length + kUdpAndGeneve);
    if (IpVersion(inner.ip) == 6) StoreBig(udp + kUdpSize, BEAVER_GENEVE_IPV6_WORD);
    StoreBig(inner.ip - kSidSize, inner.sid.value());
  }

  std::array<uint8_t, kRoom - kSidSize> bytes_{};  // They end where the snapshot id starts.
  uint16_t partial_sum_ = 0;                       // Of an IPv4 header with no DSCP and no length.
  uint8_t size_ = 0;
  bool v4_ = true;
};

}  // namespace beaver::slb
