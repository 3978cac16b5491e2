#include "slb/packet/icmp.h"

#include <netinet/icmp6.h>
#include <netinet/ip_icmp.h>

#include <algorithm>

namespace beaver::slb {
namespace {

std::span<uint8_t> MakeError(const Packet& packet, uint8_t type, uint8_t code, uint32_t mtu) {
  // As much is quoted as every link must carry.
  const uint32_t room = packet.v4() ? 576 - kIpv4Size : 1280 - kIpv6Size;
  const std::span message(packet.ip - kIcmpSize, std::min(room, kIcmpSize + packet.length));
  message[icmp::kType] = type;
  message[icmp::kCode] = code;
  StoreBig(&message[icmp::kMtu], mtu);
  return WrapIcmp(message, packet.flow.destination, packet.flow.source);
}

}  // namespace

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
  const std::span<uint8_t> packet = PrependIp(
      message, from, to, from.is_v4() ? uint8_t{IPPROTO_ICMP} : uint8_t{IPPROTO_ICMPV6}, ttl);
  const uint64_t pseudo_header =
      from.is_v4() ? 0 : SumIpv6PseudoHeader(packet.data(), message.size(), IPPROTO_ICMPV6);
  SetChecksum(&message[icmp::kChecksum], message.data(), message.size(), pseudo_header);
  return packet;
}

std::span<uint8_t> MakeEchoReply(const Packet& request) {
  request.transport()[icmp::kType] = request.v4() ? ICMP_ECHOREPLY : ICMP6_ECHO_REPLY;
  return WrapIcmp({request.transport(), request.transport_size()}, request.flow.destination,
                  request.flow.source);
}

std::span<uint8_t> MakeTooBig(const Packet& packet, uint16_t mtu) {
  return packet.v4() ? MakeError(packet, ICMP_DEST_UNREACH, ICMP_FRAG_NEEDED, mtu)
                     : MakeError(packet, ICMP6_PACKET_TOO_BIG, 0, mtu);
}

std::span<uint8_t> MakePortUnreachable(const Packet& packet) {
  return packet.v4() ? MakeError(packet, ICMP_DEST_UNREACH, ICMP_PORT_UNREACH, 0)
                     : MakeError(packet, ICMP6_DST_UNREACH, ICMP6_DST_UNREACH_NOPORT, 0);
}

bool MayAnswerWithError(const Packet& packet) {
  if (!packet.flow.source.IsUnicast()) return false;
  if (packet.piece == Packet::Piece::kLater) return !packet.v4();
  return packet.flow.protocol != IPPROTO_ICMP || KindOfIcmp(packet) != IcmpKind::kError;
}

}  // namespace beaver::slb
