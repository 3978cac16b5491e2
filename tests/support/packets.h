// Builds packets byte by byte from the RFCs. It shares no code or constant with the data planes,
// so that a test compares them with an independent reading.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "common/address.h"

namespace beaver::test {

using Bytes = std::vector<uint8_t>;

inline constexpr uint8_t kIcmp = 1;
inline constexpr uint8_t kTcp = 6;
inline constexpr uint8_t kUdp = 17;
inline constexpr uint8_t kSyn = 0x02;
inline constexpr uint8_t kAck = 0x10;
inline constexpr MacAddress kMacOne = {2, 0, 0, 0, 0, 1};
inline constexpr MacAddress kMacTwo = {2, 0, 0, 0, 0, 2};

IpAddress Ip(const std::string& text);

// An IPv4 or IPv6 packet, with valid checksums.
struct IpPacket {
  Bytes Build() const;

  std::string source = "198.19.0.2";
  std::string destination = "203.0.113.10";
  uint8_t protocol = kTcp;
  uint16_t source_port = 40000;
  uint16_t destination_port = 80;
  uint8_t tcp_flags = kAck;
  Bytes tcp_options;
  Bytes payload;
  uint8_t tos = 0;
  uint8_t ttl = 57;
  uint16_t fragment = 0x4000;  // The flags and offset.
  Bytes ip_options;
  bool udp_checksum = true;
};

// Beaver's wrapping of a packet.
struct Wrapping {
  Bytes Around(const Bytes& inner) const;

  std::string source = "198.18.0.10";
  std::string destination = "198.18.1.10";
  uint32_t vni = 1;
  uint64_t sid = 1;
  uint16_t source_port = 50000;
  uint16_t destination_port = 6081;
  uint8_t tos = 0;
};

Bytes Ethernet(uint16_t type, const Bytes& payload, const MacAddress& to = kMacOne,
               const MacAddress& from = kMacTwo);
// With the type that the packet's version calls for.
Bytes Frame(const Bytes& ip, const MacAddress& to = kMacOne, const MacAddress& from = kMacTwo);

Bytes Arp(uint16_t operation, const MacAddress& sender_mac, const std::string& sender,
          const MacAddress& target_mac, const std::string& target);

Bytes Patched(Bytes bytes, size_t offset, const Bytes& patch);
Bytes Resized(Bytes bytes, size_t size);
uint64_t ReadNumber(const Bytes& bytes, size_t offset, size_t size);

// The classic pcap format, with Ethernet frames.
std::string ToPcap(const std::vector<Bytes>& frames);
std::vector<Bytes> FromPcap(const std::string& file);

}  // namespace beaver::test
