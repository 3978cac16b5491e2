#include "slb/packet/neighbor_frames.h"

#include <netinet/icmp6.h>

#include <algorithm>

#include "slb/packet/icmp.h"

namespace beaver::slb {
namespace {

// Offsets within ARP's payload.
constexpr size_t kArpSenderMac = 8;
constexpr size_t kArpSender = 14;
constexpr size_t kArpTargetMac = 18;
constexpr size_t kArpTarget = 24;
constexpr size_t kArpSize = 28;
// Hardware type, protocol type and their sizes, and then the operation.
constexpr uint64_t kArpRequest = 0x0001'0800'06'04'0001;
constexpr uint64_t kArpReply = 0x0001'0800'06'04'0002;

// Offsets within a solicitation or advertisement.
constexpr size_t kNdFlags = 4;
constexpr size_t kNdTarget = 8;
constexpr size_t kNdOptions = 24;
constexpr size_t kNdOptionLength = 1;  // These two within an option.
constexpr size_t kNdOptionMac = 2;
constexpr size_t kNdOptionUnit = 8;
constexpr uint8_t kNdSolicited = 0x40;
constexpr uint8_t kNdOverride = 0x20;
constexpr uint8_t kNdHopLimit = 255;  // It proves that no router has passed the message on.

constexpr size_t kShortestFrame = 60;
constexpr MacAddress kBroadcastMac = {0xff, 0xff, 0xff, 0xff, 0xff, 0xff};

MacAddress MacAt(const uint8_t* bytes) { return LoadRaw<MacAddress>(bytes); }

std::optional<NeighborMessage> ParseArp(std::span<const uint8_t> arp) {
  if (arp.size() < kArpSize) return std::nullopt;
  const auto kind = LoadBig<uint64_t>(arp.data());
  if (kind != kArpRequest && kind != kArpReply) return std::nullopt;
  return NeighborMessage{kind == kArpRequest, MacAt(&arp[kArpSenderMac]),
                         IpAddress::FromWire(arp.subspan(kArpSender, 4)),
                         IpAddress::FromWire(arp.subspan(kArpTarget, 4))};
}

std::optional<NeighborMessage> ParseNd(std::span<const uint8_t> frame, const Link& link) {
  std::vector<uint8_t> bytes(frame.begin() + link.size, frame.end());
  Packet packet;
  if (ParseIp(link.type, bytes, packet) != Outcome::kForwarded || packet.v4() ||
      packet.piece != Packet::Piece::kWhole || packet.flow.protocol != IPPROTO_ICMP ||
      KindOfIcmp(packet) != IcmpKind::kNeighborDiscovery) {
    return std::nullopt;
  }
  const std::span body(packet.transport(), packet.transport_size());
  const uint64_t sum = SumBytes(body.data(), body.size()) +
                       SumIpv6PseudoHeader(packet.ip, body.size(), IPPROTO_ICMPV6);
  if (packet.ip[ipv6::kHopLimit] != kNdHopLimit || body.size() < kNdOptions ||
      body[icmp::kCode] != 0 || FoldChecksum(sum) != 0xffff) {
    return std::nullopt;
  }
  const IpAddress subject = IpAddress::FromWire(body.subspan(kNdTarget, 16));
  if (subject.is_v4()) return std::nullopt;
  const bool question = body[icmp::kType] == ND_NEIGHBOR_SOLICIT;
  NeighborMessage message{question, MacAt(&frame[ethernet::kSource]),
                          question ? packet.flow.source : subject,
                          question ? subject : packet.flow.destination};
  for (auto options = body.subspan(kNdOptions); !options.empty();) {
    const size_t size =
        options.size() < kNdOptionUnit ? 0 : options[kNdOptionLength] * kNdOptionUnit;
    if (size == 0 || size > options.size()) return std::nullopt;
    if (options[0] == (question ? ND_OPT_SOURCE_LINKADDR : ND_OPT_TARGET_LINKADDR)) {
      message.sender_mac = MacAt(&options[kNdOptionMac]);
    }
    options = options.subspan(size);
  }
  return message;
}

IpAddress SolicitedNodes(const IpAddress& address) {
  const IpAddress::Bytes& bytes = address.bytes();
  return IpAddress({0xff, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0xff, bytes[13], bytes[14], bytes[15]});
}

IpAddress AllNodes() { return IpAddress({0xff, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1}); }

MacAddress MulticastMac(const IpAddress& group) {
  MacAddress mac = {0x33, 0x33};
  std::ranges::copy(group.wire().last(4), &mac[2]);
  return mac;
}

}  // namespace

std::vector<MacAddress> MulticastMacsFor(const IpAddress& own) {
  return {MulticastMac(SolicitedNodes(own)), MulticastMac(AllNodes())};
}

std::optional<NeighborMessage> NeighborMessage::Parse(std::span<const uint8_t> frame) {
  const std::optional<Link> link = Link::Parse(frame);
  if (!link) return std::nullopt;
  const std::optional<NeighborMessage> message =
      link->type == kEtherTypeArp ? ParseArp(frame.subspan(link->size)) : ParseNd(frame, *link);
  const bool multicast_sender = message && (message->sender_mac[0] & ethernet::kMulticastBit) != 0;
  return multicast_sender ? std::nullopt : message;
}

std::vector<uint8_t> NeighborMessage::ToFrame(const std::optional<MacAddress>& to,
                                              uint16_t vlan) const {
  std::array<uint8_t, 2 * kShortestFrame + 8> buffer{};
  const std::span body(&buffer[kShortestFrame], kNdOptions + kNdOptionUnit);
  if (sender.is_v4()) {
    StoreBig(body.data(), question ? kArpRequest : kArpReply);
    std::ranges::copy(sender_mac, &body[kArpSenderMac]);
    std::ranges::copy(sender.wire(), &body[kArpSender]);
    if (!question && to) std::ranges::copy(*to, &body[kArpTargetMac]);
    std::ranges::copy(target.wire(), &body[kArpTarget]);
    const uint8_t* start =
        Link::Write(body.data(), to.value_or(kBroadcastMac), sender_mac, vlan, kEtherTypeArp);
    return {start, start + kShortestFrame};
  }

  // A host that is testing whether an address is free has none yet, and hears only ff02::1.
  const bool to_all = !question && (!to || target == IpAddress());
  IpAddress destination = to ? target : SolicitedNodes(target);
  if (to_all) destination = AllNodes();
  const MacAddress mac = MulticastMac(destination);
  body[icmp::kType] = question ? ND_NEIGHBOR_SOLICIT : ND_NEIGHBOR_ADVERT;
  if (!question) body[kNdFlags] = kNdOverride | (to_all ? 0 : kNdSolicited);
  std::ranges::copy((question ? target : sender).bytes(), &body[kNdTarget]);
  body[kNdOptions] = question ? ND_OPT_SOURCE_LINKADDR : ND_OPT_TARGET_LINKADDR;
  body[kNdOptions + kNdOptionLength] = 1;
  std::ranges::copy(sender_mac, &body[kNdOptions + kNdOptionMac]);
  const std::span<uint8_t> packet = WrapIcmp(body, sender, destination, kNdHopLimit);
  return {Link::Write(packet.data(), to && !to_all ? *to : mac, sender_mac, vlan, kEtherTypeIpv6),
          packet.data() + packet.size()};
}

}  // namespace beaver::slb
