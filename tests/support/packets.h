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
inline constexpr uint8_t kIcmp6 = 58;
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
  uint16_t id = 0;
  uint32_t flow_label = 0;
  // IPv6 extension headers: each one's type, and its bytes after the "next header" field.
  std::vector<std::pair<uint8_t, Bytes>> extensions;
  uint32_t sequence = 0x1000'0000;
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
  bool checksum_over_ipv6 = true;
};

// One of each kind of extension header that a whole packet can have.
std::vector<std::pair<uint8_t, Bytes>> EveryExtensionHeader();

// Of the addresses' family. `word` is the four bytes after the checksum.
IpPacket Icmp(const std::string& source, const std::string& destination, uint8_t type, uint8_t code,
              uint32_t word, const Bytes& body);

// Splits a packet into fragments that carry `size` bytes each. IPv4 options go into all of them.
std::vector<Bytes> Fragments(IpPacket packet, size_t size, uint16_t id = 7);

// Puts a VLAN tag in front of any that the frame has.
Bytes Tagged(const Bytes& frame, uint16_t vlan, uint16_t type = 0x8100);

// A neighbour solicitation (135) or advertisement (136), with its sender's MAC address as an
// option.
Bytes NeighborDiscovery(uint8_t type, uint8_t flags, const std::string& source,
                        const std::string& destination, const std::string& target,
                        const MacAddress& from, const MacAddress& to);

// The Internet checksum of the bytes.
Bytes Checksum(const Bytes& bytes);

Bytes Ethernet(uint16_t type, const Bytes& payload, const MacAddress& to = kMacOne,
               const MacAddress& from = kMacTwo);
// With the type that the packet's version calls for.
Bytes Frame(const Bytes& ip, const MacAddress& to = kMacOne, const MacAddress& from = kMacTwo);

Bytes Arp(uint16_t operation, const MacAddress& sender_mac, const std::string& sender,
          const MacAddress& target_mac, const std::string& target);

Bytes Patched(Bytes bytes, size_t offset, const Bytes& patch);
Bytes Slice(const Bytes& bytes, size_t offset, size_t size = SIZE_MAX);
Bytes Resized(Bytes bytes, size_t size);
uint64_t ReadNumber(const Bytes& bytes, size_t offset, size_t size);

// The classic pcap format, with Ethernet frames.
std::string ToPcap(const std::vector<Bytes>& frames);
std::vector<Bytes> FromPcap(const std::string& file);

}  // namespace beaver::test
