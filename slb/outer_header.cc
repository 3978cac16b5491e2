#include "slb/outer_header.h"

#include <algorithm>

namespace beaver::slb {

OuterHeader::OuterHeader(const Fields& fields) {
  std::ranges::copy(fields.next_hop_mac, bytes_.begin());
  std::ranges::copy(fields.source_mac, &bytes_[6]);
  StoreBig(&bytes_[12], kEtherTypeIpv4);

  uint8_t* ip = &bytes_[kEthernetSize];
  ip[0] = 0x45;
  ip[6] = 0x40;  // Don't fragment: XDP could not unwrap the pieces.
  ip[8] = BEAVER_WRAP_TTL;
  ip[9] = IPPROTO_UDP;
  StoreBig(ip + 12, fields.source.v4());
  StoreBig(ip + 16, fields.destination.v4());
  partial_sum_ = SwapBigEndian(FoldChecksum(SumIpv4Header(ip, kIpv4Size)));

  uint8_t* udp = ip + kIpv4Size;
  StoreBig(udp + 2, fields.port);

  uint8_t* geneve = udp + kUdpSize;
  StoreBig(geneve, BEAVER_GENEVE_IPV4_WORD);
  StoreBig(geneve + BEAVER_GENEVE_VNI_OFFSET, fields.group.value() << 8);
  StoreBig(geneve + BEAVER_GENEVE_OPTION_OFFSET, BEAVER_GENEVE_OPTION_WORD);
}

}  // namespace beaver::slb
