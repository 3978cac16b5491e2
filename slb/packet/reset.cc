#include "slb/packet/reset.h"

#include <algorithm>

namespace beaver::slb {

bool MayAnswerWithReset(const Packet& packet) {
  return packet.flow.protocol == IPPROTO_TCP && packet.piece == Packet::Piece::kWhole &&
         packet.flow.source.IsUnicast() && (packet.transport()[tcp::kFlags] & tcp::kReset) == 0;
}

std::span<uint8_t> MakeReset(const Packet& segment) {
  uint8_t* header = segment.transport();
  const uint8_t flags = header[tcp::kFlags];
  const auto acknowledged = LoadBig<uint32_t>(header + tcp::kAcknowledgement);
  const uint32_t end = LoadBig<uint32_t>(header + tcp::kSequence) + segment.transport_size() -
                       (header[tcp::kDataOffset] >> 4) * 4U +
                       std::popcount<uint8_t>(flags & (tcp::kSyn | tcp::kFin));

  std::swap_ranges(header, header + tcp::kDestinationPort, header + tcp::kDestinationPort);
  std::fill(header + tcp::kSequence, header + kTcpSize, 0);
  header[tcp::kDataOffset] = kTcpSize / 4 << 4;
  if ((flags & tcp::kAck) != 0) {
    StoreBig(header + tcp::kSequence, acknowledged);
    header[tcp::kFlags] = tcp::kReset;
  } else {
    StoreBig(header + tcp::kAcknowledgement, end);
    header[tcp::kFlags] = tcp::kReset | tcp::kAck;
  }

  const IpAddress& from = segment.flow.destination;
  const std::span<uint8_t> packet =
      PrependIp({header, kTcpSize}, from, segment.flow.source, IPPROTO_TCP);
  // In both families the two addresses end the IP header.
  const uint32_t addresses = 2 * from.wire().size();
  SetChecksum(header + tcp::kChecksum, header - addresses, addresses + kTcpSize,
              SwapBigEndian(kTcpSize + uint32_t{IPPROTO_TCP}));
  return packet;
}

}  // namespace beaver::slb
