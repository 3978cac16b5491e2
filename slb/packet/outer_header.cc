#include "slb/packet/outer_header.h"

#include <algorithm>

namespace beaver::slb {

OuterHeader::OuterHeader(const Fields& fields) : v4_(fields.destination.is_v4()) {
  uint8_t* geneve = bytes_.end() - BEAVER_GENEVE_SID_OFFSET;
  StoreBig(geneve, BEAVER_GENEVE_IPV4_WORD);
  StoreBig(geneve + BEAVER_GENEVE_VNI_OFFSET, fields.group.value() << 8);
  StoreBig(geneve + BEAVER_GENEVE_OPTION_OFFSET, BEAVER_GENEVE_OPTION_WORD);

  uint8_t* udp = geneve - kUdpSize;
  StoreBig(udp + udp::kDestinationPort, fields.port);

  uint8_t* ip = udp - (v4_ ? kIpv4Size : kIpv6Size);
  std::ranges::copy(fields.source.wire(), udp - 2 * fields.source.wire().size());
  std::ranges::copy(fields.destination.wire(), udp - fields.destination.wire().size());
  if (v4_) {
    ip[0] = ipv4::kPlainStart;
    StoreBig(ip + ipv4::kFragment, ipv4::kDontFragment);  // XDP could not unwrap the pieces.
    ip[ipv4::kTtl] = BEAVER_WRAP_TTL;
    ip[ipv4::kProtocol] = IPPROTO_UDP;
    partial_sum_ = SwapBigEndian(FoldChecksum(SumBytes(ip, kIpv4Size)));
  } else {
    ip[ipv6::kNextHeader] = IPPROTO_UDP;
    ip[ipv6::kHopLimit] = BEAVER_WRAP_TTL;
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
  StoreBig(ip + ipv6::kPayloadLength, udp_size);
  FinishUdp(inner);
  const uint64_t pseudo_header = SumIpv6PseudoHeader(ip, udp_size, IPPROTO_UDP);
  if (offload) {
    StoreRaw(udp + udp::kChecksum, FoldChecksum(pseudo_header));
    return;
  }
  const uint16_t checksum = ~FoldChecksum(pseudo_header + SumBytes(udp, udp_size));
  StoreRaw<uint16_t>(udp + udp::kChecksum, checksum == 0 ? 0xffff : checksum);
}

}  // namespace beaver::slb
