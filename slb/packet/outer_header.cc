#include "slb/packet/outer_header.h"

#include <algorithm>

namespace beaver::slb {

OuterHeader::OuterHeader(const Fields& fields) : v4_(fields.destination.is_v4()) {
  uint8_t* geneve = bytes_.end() - BEAVER_GENEVE_SID_OFFSET;
  StoreBig(geneve, BEAVER_GENEVE_IPV4_WORD);
  StoreBig(geneve + BEAVER_GENEVE_VNI_OFFSET, fields.group.value() << 8);
  StoreBig(geneve + BEAVER_GENEVE_OPTION_OFFSET, BEAVER_GENEVE_OPTION_WORD);

  uint8_t* udp = geneve - kUdpSize;
  StoreBig(udp + 2, fields.port);

  uint8_t* ip = udp - (v4_ ? kIpv4Size : kIpv6Size);
  std::ranges::copy(fields.source.wire(), udp - 2 * fields.source.wire().size());
  std::ranges::copy(fields.destination.wire(), udp - fields.destination.wire().size());
  if (v4_) {
    ip[0] = 0x45;
    StoreBig(ip + 6, kIpv4DontFragment);  // XDP could not unwrap the pieces.
    ip[8] = BEAVER_WRAP_TTL;
    ip[9] = IPPROTO_UDP;
    partial_sum_ = SwapBigEndian(FoldChecksum(SumBytes(ip, kIpv4Size)));
  } else {
    ip[6] = IPPROTO_UDP;
    ip[7] = BEAVER_WRAP_TTL;
  }
  size_ = bytes_.end() + kSidSize -
          Link::Write(ip, fields.next_hop_mac, fields.source_mac, fields.vlan,
                      v4_ ? kEtherTypeIpv4 : kEtherTypeIpv6);
}

// With no header checksum, IPv6 needs UDP's.
void OuterHeader::PrependIpv6(const Inner& inner, bool offload) const {
  const uint32_t dscp = DscpOf(inner.ip);
  std::memcpy(inner.ip - kRoom, bytes_.data(), bytes_.size());
  uint8_t* ip = inner.ip - BEAVER_WRAP_SIZE_IPV6;
  uint8_t* udp = ip + kIpv6Size;
  const uint16_t udp_size = inner.length + kUdpAndGeneve;
  StoreBig<uint32_t>(ip, 6U << 28 | dscp << 20 | inner.source_port);  // The flow label, for ECMP.
  StoreBig(ip + 4, udp_size);
  FinishUdp(inner);
  const uint64_t pseudo_header = SumIpv6PseudoHeader(ip, udp_size, IPPROTO_UDP);
  if (offload) {
    StoreRaw(udp + 6, FoldChecksum(pseudo_header));
    return;
  }
  const uint16_t checksum = ~FoldChecksum(pseudo_header + SumBytes(udp, udp_size));
  StoreRaw<uint16_t>(udp + 6, checksum == 0 ? 0xffff : checksum);
}

}  // namespace beaver::slb
