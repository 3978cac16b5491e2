#include "slb/packet/icmp.h"

#include <netinet/icmp6.h>
#include <netinet/ip_icmp.h>

#include <algorithm>

namespace beaver::slb {

IcmpKind KindOfIcmp(const Packet& packet) {
  const uint8_t type = packet.transport()[icmp::kType];
  if (type == (packet.v4() ? ICMP_ECHO : ICMP6_ECHO_REQUEST)) return IcmpKind::kEchoRequest;
  if (packet.v4()) {
    const bool error =
        type == ICMP_DEST_UNREACH || type == ICMP_TIME_EXCEEDED || type == ICMP_PARAMETERPROB;
    return error ? IcmpKind::kError : IcmpKind::kOther;
  }
  if (type >= ICMP6_DST_UNREACH && type <= ICMP6_PARAM_PROB) return IcmpKind::kError;
  return type == ND_NEIGHBOR_SOLICIT || type == ND_NEIGHBOR_ADVERT ? IcmpKind::kNeighborDiscovery
                                                                   : IcmpKind::kOther;
}

std::span<uint8_t> WrapIcmp(std::span<uint8_t> message, const IpAddress& from, const IpAddress& to,
                            uint8_t ttl) {
  const uint32_t header_size = from.is_v4() ? kIpv4Size : kIpv6Size;
  const std::span packet(message.data() - header_size, header_size + message.size());
  uint8_t* ip = packet.data();
  std::fill_n(ip, header_size, 0);
  std::ranges::copy(from.wire(), message.data() - 2 * from.wire().size());
  std::ranges::copy(to.wire(), message.data() - to.wire().size());
  uint64_t pseudo_header = 0;
  if (from.is_v4()) {
    ip[0] = ipv4::kPlainStart;
    StoreBig<uint16_t>(ip + ipv4::kTotalLength, packet.size());
    StoreBig(ip + ipv4::kFragment, ipv4::kDontFragment);  // So that it needs no id.
    ip[ipv4::kTtl] = ttl;
    ip[ipv4::kProtocol] = IPPROTO_ICMP;
    SetChecksum(ip + ipv4::kChecksum, ip, kIpv4Size);
  } else {
    ip[0] = ipv6::kPlainStart;
    StoreBig<uint16_t>(ip + ipv6::kPayloadLength, message.size());
    ip[ipv6::kNextHeader] = IPPROTO_ICMPV6;
    ip[ipv6::kHopLimit] = ttl;
    pseudo_header = SumIpv6PseudoHeader(ip, message.size(), IPPROTO_ICMPV6);
  }
  SetChecksum(&message[icmp::kChecksum], message.data(), message.size(), pseudo_header);
  return packet;
}

std::span<uint8_t> MakeEchoReply(const Packet& request) {
  request.transport()[icmp::kType] = request.v4() ? ICMP_ECHOREPLY : ICMP6_ECHO_REPLY;
  return WrapIcmp({request.transport(), request.transport_size()}, request.flow.destination,
                  request.flow.source);
}

std::span<uint8_t> MakeTooBig(const Packet& packet, uint16_t mtu) {
  // As much is quoted as every link must carry.
  const uint32_t room = packet.v4() ? 576 - kIpv4Size : 1280 - kIpv6Size;
  const std::span message(packet.ip - kIcmpSize, std::min(room, kIcmpSize + packet.length));
  message[icmp::kType] = packet.v4() ? ICMP_DEST_UNREACH : ICMP6_PACKET_TOO_BIG;
  message[icmp::kCode] = packet.v4() ? ICMP_FRAG_NEEDED : 0;
  StoreBig<uint32_t>(&message[icmp::kMtu], mtu);
  return WrapIcmp(message, packet.flow.destination, packet.flow.source);
}

bool MayAnswerWithError(const Packet& packet) {
  if (!packet.flow.source.IsUnicast()) return false;
  if (packet.piece == Packet::Piece::kLater) return !packet.v4();
  return packet.flow.protocol != IPPROTO_ICMP || KindOfIcmp(packet) != IcmpKind::kError;
}

}  // namespace beaver::slb
