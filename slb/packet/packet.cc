#include "slb/packet/packet.h"

#include <algorithm>

namespace beaver::slb {
namespace {

constexpr uint16_t kEtherTypeServiceVlan = 0x88a8;
constexpr uint32_t kShortestExtension = 8;
constexpr uint32_t kPortsSize = 4;

// All but ESP, which hides what follows it.
bool IsExtensionHeader(uint8_t type) {
  constexpr uint8_t kHostIdentity = 139;
  constexpr uint8_t kShim6 = 140;
  constexpr auto kTypes =
      std::to_array<uint8_t>({IPPROTO_HOPOPTS, IPPROTO_ROUTING, IPPROTO_FRAGMENT, IPPROTO_AH,
                              IPPROTO_DSTOPTS, IPPROTO_MH, kHostIdentity, kShim6, 253, 254});
  return std::ranges::count(kTypes, type) != 0;
}

void SetPiece(Packet& packet, uint32_t offset, bool more, uint32_t id) {
  if (offset == 0 && !more) return;
  packet.piece = offset == 0 ? Packet::Piece::kFirst : Packet::Piece::kLater;
  packet.fragment_id = id;
}

// These two read the IP layer, and do not check `length` against the bytes, as a quote is short.

Outcome ReadIpv4(std::span<uint8_t> bytes, Packet& packet) {
  if (bytes.size() < kIpv4Size) return Outcome::kTruncated;
  uint8_t* ip = bytes.data();
  packet = {
      ip,
      LoadBig<uint16_t>(ip + ipv4::kTotalLength),
      ipv4::HeaderSize(ip),
      {IpAddress::FromWire({ip + ipv4::kSource, ipv4::kAddressSize}),
       IpAddress::FromWire({ip + ipv4::kDestination, ipv4::kAddressSize}), 0, ip[ipv4::kProtocol]}};
  if (IpVersion(ip) != 4 || packet.header_size < kIpv4Size || packet.length < packet.header_size) {
    return Outcome::kBadIpHeader;
  }
  const auto fragment = LoadBig<uint16_t>(ip + ipv4::kFragment);
  SetPiece(packet, fragment & ipv4::kFragmentOffsetBits, (fragment & ipv4::kMoreFragments) != 0,
           uint32_t{ip[ipv4::kProtocol]} << 16 | LoadBig<uint16_t>(ip + ipv4::kId));
  return packet.header_size <= bytes.size() ? Outcome::kForwarded : Outcome::kTruncated;
}

Outcome ReadIpv6(std::span<uint8_t> bytes, Packet& packet) {
  if (bytes.size() < kIpv6Size) return Outcome::kTruncated;
  uint8_t* ip = bytes.data();
  packet = {ip,
            kIpv6Size + LoadBig<uint16_t>(ip + ipv6::kPayloadLength),
            kIpv6Size,
            {IpAddress::FromWire({ip + ipv6::kSource, ipv6::kAddressSize}),
             IpAddress::FromWire({ip + ipv6::kDestination, ipv6::kAddressSize})}};
  if (IpVersion(ip) != 6 || packet.flow.source.is_v4() || packet.flow.destination.is_v4()) {
    return Outcome::kBadIpHeader;
  }
  const uint32_t end = std::min<size_t>(packet.length, bytes.size());
  const Outcome overrun = end < packet.length ? Outcome::kTruncated : Outcome::kBadIpHeader;
  uint8_t next = ip[ipv6::kNextHeader];
  while (IsExtensionHeader(next) && packet.piece != Packet::Piece::kLater) {
    if (packet.header_size + kShortestExtension > end) return overrun;
    const uint8_t* header = packet.transport();
    if (next == IPPROTO_FRAGMENT) {
      if (packet.piece != Packet::Piece::kWhole) return Outcome::kBadIpHeader;
      const auto fragment = LoadBig<uint16_t>(header + ipv6_extension::kFragment);
      SetPiece(packet, fragment >> 3, (fragment & 1) != 0,
               LoadBig<uint32_t>(header + ipv6_extension::kFragmentId));
      packet.header_size += kShortestExtension;
    } else {
      const uint8_t length = header[ipv6_extension::kLength];
      packet.header_size += next == IPPROTO_AH ? (length + 2) * 4 : (length + 1) * 8;
    }
    next = header[ipv6_extension::kNextHeader];
  }
  // The other family's ICMP must not pass for this one's.
  packet.flow.protocol = next == IPPROTO_ICMP ? uint8_t{IPPROTO_NONE} : next;
  if (next == IPPROTO_ICMPV6) packet.flow.protocol = IPPROTO_ICMP;
  return packet.header_size <= end ? Outcome::kForwarded : overrun;
}

Outcome ReadTransport(Packet& packet) {
  const uint8_t protocol = packet.flow.protocol;
  const uint32_t size = packet.transport_size();
  if (protocol == IPPROTO_ICMP) {
    return size >= kIcmpSize ? Outcome::kForwarded : Outcome::kBadTransportHeader;
  }
  if (protocol != IPPROTO_TCP && protocol != IPPROTO_UDP) return Outcome::kNotTcpOrUdp;
  // In a first fragment, UDP's length is that of the whole datagram.
  const bool fits = protocol == IPPROTO_UDP && packet.piece == Packet::Piece::kFirst
                        ? size >= kUdpSize
                        : TransportFits(protocol, packet.transport(), size);
  if (!fits) return Outcome::kBadTransportHeader;
  packet.flow.ports = LoadBig<uint32_t>(packet.transport());
  return Outcome::kForwarded;
}

}  // namespace

std::optional<Link> Link::Parse(std::span<const uint8_t> frame) {
  Link link;
  for (; link.size <= frame.size(); link.size += kVlanTagSize) {
    if (link.size == kEthernetSize + kVlanTagSize) {
      link.vlan = LoadBig<uint16_t>(&frame[kEthernetSize]) & ethernet::kVlanIdBits;
    }
    link.type = LoadBig<uint16_t>(&frame[link.size - ethernet::kTypeSize]);
    const bool tag = link.type == kEtherTypeVlan || link.type == kEtherTypeServiceVlan;
    if (!tag || link.size == kEthernetSize + 2 * kVlanTagSize) return link;
  }
  return std::nullopt;
}

uint8_t* Link::Write(uint8_t* end, const MacAddress& to, const MacAddress& from, uint16_t vlan,
                     uint16_t type) {
  uint8_t* start = end - kEthernetSize - (vlan != 0 ? kVlanTagSize : 0);
  std::ranges::copy(to, start);
  std::ranges::copy(from, start + to.size());
  if (vlan != 0) StoreBig(start + ethernet::kType, uint32_t{kEtherTypeVlan} << 16 | vlan);
  StoreBig(end - ethernet::kTypeSize, type);
  return start;
}

Outcome ParseIp(uint16_t type, std::span<uint8_t> bytes, Packet& packet) {
  if (type != kEtherTypeIpv4 && type != kEtherTypeIpv6) return Outcome::kNotIp;
  const Outcome read = type == kEtherTypeIpv4 ? ReadIpv4(bytes, packet) : ReadIpv6(bytes, packet);
  if (read != Outcome::kForwarded) return read;
  if (packet.length > bytes.size()) return Outcome::kTruncated;
  if (packet.v4() && FoldChecksum(SumBytes(packet.ip, packet.header_size)) != 0xffff) {
    return Outcome::kBadIpChecksum;
  }
  return packet.piece == Packet::Piece::kLater ? Outcome::kForwarded : ReadTransport(packet);
}

Outcome ParseQuote(const Packet& error, Flow& quoted) {
  const std::span bytes(error.transport() + kIcmpSize, error.transport_size() - kIcmpSize);
  Packet packet;
  const Outcome read = error.v4() ? ReadIpv4(bytes, packet) : ReadIpv6(bytes, packet);
  if (read == Outcome::kTruncated) return Outcome::kShortQuote;
  if (read != Outcome::kForwarded || packet.flow.source != error.flow.destination) {
    return Outcome::kBadQuote;
  }
  if (packet.piece == Packet::Piece::kLater) return Outcome::kShortQuote;
  if (packet.flow.protocol != IPPROTO_TCP && packet.flow.protocol != IPPROTO_UDP) {
    return Outcome::kBadQuote;
  }
  if (packet.header_size + kPortsSize > bytes.size()) return Outcome::kShortQuote;
  quoted = packet.flow;
  quoted.ports = LoadBig<uint32_t>(packet.transport());
  return Outcome::kForwarded;
}

std::span<uint8_t> PrependIp(std::span<uint8_t> message, const IpAddress& from, const IpAddress& to,
                             uint8_t protocol, uint8_t ttl) {
  const uint32_t header_size = from.is_v4() ? kIpv4Size : kIpv6Size;
  const std::span packet(message.data() - header_size, header_size + message.size());
  uint8_t* ip = packet.data();
  std::fill_n(ip, header_size, 0);
  std::ranges::copy(from.wire(), message.data() - 2 * from.wire().size());
  std::ranges::copy(to.wire(), message.data() - to.wire().size());
  if (from.is_v4()) {
    ip[0] = ipv4::kPlainStart;
    StoreBig<uint16_t>(ip + ipv4::kTotalLength, packet.size());
    StoreBig(ip + ipv4::kFragment, ipv4::kDontFragment);  // So that it needs no id.
    ip[ipv4::kTtl] = ttl;
    ip[ipv4::kProtocol] = protocol;
    SetChecksum(ip + ipv4::kChecksum, ip, kIpv4Size);
  } else {
    ip[0] = ipv6::kPlainStart;
    StoreBig<uint16_t>(ip + ipv6::kPayloadLength, message.size());
    ip[ipv6::kNextHeader] = protocol;
    ip[ipv6::kHopLimit] = ttl;
  }
  return packet;
}

}  // namespace beaver::slb
