#include "tests/support/sample_traffic.h"

namespace beaver::test {

std::vector<Bytes> SampleFrames() {
  const IpPacket datagram{.protocol = kUdp, .destination_port = 53, .payload = Bytes(40)};
  const IpPacket datagram6{
      .source = kClient6, .destination = kVip6, .protocol = kUdp, .payload = Bytes(40)};
  std::vector<Bytes> packets = {
      IpPacket{}.Build(),
      datagram.Build(),
      datagram6.Build(),
      IpPacket{.destination = "203.0.113.60"}.Build(),
      IpPacket{.destination_port = 21000}.Build(),
      IpPacket{.payload = Bytes(1460)}.Build(),
      IpPacket{.payload = Bytes(1440), .fragment = 0, .ip_options = {0x83, 3, 4, 7, 3, 4, 1, 0}}
          .Build(),
      IpPacket{.source = kClient6, .destination = kVip6, .payload = Bytes(1440)}.Build(),
      IpPacket{.source = kClient6, .destination = kVip6, .extensions = EveryExtensionHeader()}
          .Build(),
      Icmp("198.19.0.2", "203.0.113.10", 8, 0, 1, {}).Build(),
      Icmp(kClient6, kSelf6, 128, 0, 1, {}).Build(),
      Icmp("198.19.0.1", "203.0.113.10", 3, 4, 1400,
           IpPacket{"203.0.113.10", "198.19.0.2", kTcp, 80, 40000}.Build())
          .Build(),
      Icmp(kClient6, kVip6, 2, 0, 1400, IpPacket{kVip6, kClient6, kTcp, 80, 40000}.Build()).Build(),
      Wrapping{"198.18.1.10", "203.0.113.10"}.Around(IpPacket{}.Build()),
      Wrapping{"198.18.1.10", "198.18.0.10"}.Around(IpPacket{kClient6, kVip6}.Build()),
      Wrapping{"2001:db8:1::10", "2001:db8:100::60", 6}.Around(
          IpPacket{kClient6, "2001:db8:100::60"}.Build())};
  for (const IpPacket& whole : {datagram, datagram6}) {
    for (const Bytes& fragment : Fragments(whole, 24)) packets.push_back(fragment);
  }
  std::vector<Bytes> frames = {
      Arp(1, kMacTwo, "198.18.0.1", {}, "198.18.0.10"),
      NeighborDiscovery(135, 0, "fe80::1", "ff02::1:ff00:10", kSelf6, kMacTwo, kMacOne),
      Tagged(Tagged(Frame(Icmp("198.19.0.2", "203.0.113.10", 8, 0, 1, {}).Build()), 5), 6)};
  for (const Bytes& packet : packets) frames.push_back(Frame(packet));
  return frames;
}

}  // namespace beaver::test
