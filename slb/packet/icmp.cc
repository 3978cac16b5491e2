#include "slb/packet/icmp.h"

#include <netinet/icmp6.h>
#include <netinet/ip_icmp.h>

#include <algorithm>

namespace beaver::slb {

IcmpKind KindOfIcmp(const Packet& packet) {
  const uint8_t type = packet.transport()[0];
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
    ip[0] = 0x45;
    StoreBig<uint16_t>(ip + 2, packet.size());
    StoreBig(ip + 6, kIpv4DontFragment);  // So that it needs no id.
    ip[8] = ttl;
    ip[9] = IPPROTO_ICMP;
    SetChecksum(ip + 10, ip, kIpv4Size);
  } else {
    ip[0] = 0x60;
    StoreBig<uint16_t>(ip + 4, message.size());
    ip[6] = IPPROTO_ICMPV6;
    ip[7] = ttl;
    pseudo_header = SumIpv6PseudoHeader(ip, message.size(), IPPROTO_ICMPV6);
  }
  SetChecksum(&message[2], message.data(), message.size(), pseudo_header);
  return packet;
}

std::span<uint8_t> MakeEchoReply(const Packet& request) {
  request.transport()[0] = request.v4() ? ICMP_ECHOREPLY : ICMP6_ECHO_REPLY;
  return WrapIcmp({request.transport(), request.transport_size()}, request.flow.destination,
                  request.flow.source);
}

std::span<uint8_t> MakeTooBig(const Packet& packet, uint16_t mtu) {
  // As much is quoted as every link must carry.
  const uint32_t room = packet.v4() ? 576 - kIpv4Size : 1280 - kIpv6Size;
  const std::span message(packet.ip - kIcmpSize, std::min(room, kIcmpSize + packet.length));
  message[0] = packet.v4() ? ICMP_DEST_UNREACH : ICMP6_PACKET_TOO_BIG;
  message[1] = packet.v4() ? ICMP_FRAG_NEEDED : 0;
  StoreBig<uint32_t>(&message[4], mtu);
  return WrapIcmp(message, packet.flow.destination, packet.flow.source);
}

bool MayAnswerWithError(const Packet& packet) {
  if (!packet.flow.source.IsUnicast()) return false;
  if (packet.piece == Packet::Piece::kLater) return !packet.v4();
  return packet.flow.protocol != IPPROTO_ICMP || KindOfIcmp(packet) != IcmpKind::kError;
}

}  // namespace beaver::slb
