#include <random>
#include <set>

#include "slb/dataplane/forwarder_fixture.h"
#include "tests/support/sample_traffic.h"

namespace beaver::test {
namespace {

TEST_F(ForwarderTest, StampsEachKindOfPacket) {
  struct Case {
    std::string description;
    Bytes in;
    Bytes inner;
    Wrapping expected{.sid = kSid};
  };
  const auto plain = [](const std::string& description, const IpPacket& packet,
                        const Wrapping& expected = {.sid = kSid}) {
    return Case{description, Frame(packet.Build()), packet.Build(), expected};
  };
  const auto carried = [](const std::string& description, const std::string& from, uint64_t sid,
                          uint64_t expected) {
    const Bytes inner = IpPacket{.source = from}.Build();
    return Case{description,
                Frame(Wrapping{from, "203.0.113.10", 1, sid}.Around(inner)),
                inner,
                {.sid = expected}};
  };
  const auto over_ipv6 = [](uint8_t tos) {
    return Wrapping{
        .source = kSelf6, .destination = "2001:db8:1::10", .vni = 6, .sid = 66, .tos = tos};
  };
  const std::vector<Case> cases = {
      plain("TCP", {.payload = {1, 2, 3}}),
      plain("UDP", {.protocol = kUdp, .destination_port = 53, .payload = {1}}),
      plain("IPv4 options", {.ip_options = {1, 1, 1, 0}}),
      plain("the largest that fits", {.payload = Bytes(1500 - 48 - 40)}),
      plain("DSCP is copied out, ECN is not", {.tos = 0xbb}, {.sid = kSid, .tos = 0xb8}),
      {"Ethernet padding", Resized(Frame(IpPacket{}.Build()), 60), IpPacket{}.Build()},
      {"a VLAN tag", Tagged(Frame(IpPacket{}.Build()), 5), IpPacket{}.Build()},
      {"two VLAN tags", Tagged(Tagged(Frame(IpPacket{}.Build()), 5), 6, 0x88a8),
       IpPacket{}.Build()},
      plain("IPv6 in IPv4", {.source = kClient6, .destination = kVip6, .payload = {1}, .tos = 0xbb},
            {.sid = kSid, .tos = 0xb8}),
      plain("every extension header",
            {.source = kClient6, .destination = kVip6, .extensions = EveryExtensionHeader()}),
      {"padding after IPv6", Resized(Frame(IpPacket{kClient6, kVip6}.Build()), 90),
       IpPacket{kClient6, kVip6}.Build()},
      plain("IPv4 in IPv6", {.destination = "203.0.113.60", .payload = {1}, .tos = 0xbb},
            over_ipv6(0xb8)),
      plain("IPv6 in IPv6", {kClient6, "2001:db8:100::60"}, over_ipv6(0)),
      plain("from an IPv6 member, unwrapped", {"2001:db8:1::10", "2001:db8:100::60"},
            {kSelf6, "2001:db8:1::10", 6, 0}),
      {"an IPv6 member carries an id",
       Frame(Wrapping{"2001:db8:1::10", "2001:db8:100::60", 6, 77}.Around(
           IpPacket{"2001:db8:1::10", "2001:db8:100::60"}.Build())),
       IpPacket{"2001:db8:1::10", "2001:db8:100::60"}.Build(),
       {kSelf6, "2001:db8:1::10", 6, 77}},
      plain("the first port of a range", {.destination_port = 8000}),
      plain("the last port of a range", {.destination_port = 8099}),
      plain("all ports", {kClient6, kVip6, kUdp, 1, 65535}),
      plain("outbound ports, of a backend that is out of the pool",
            {.source_port = 443, .destination_port = 21000},
            {.destination = "198.18.1.11", .sid = kSid}),
      plain("a group with no id yet", {.destination = "203.0.113.40"},
            {.destination = "198.18.4.10", .vni = 0xabcdef, .sid = 0}),
      plain("from another group's backend", {.source = "198.18.4.10"}),
      plain("from a member, unwrapped", {.source = "198.18.1.10"}, {.sid = 0}),
      plain("from an absent backend", {.source = "198.18.1.11"}, {.sid = 0}),
      carried("a member carries a higher id", "198.18.1.10", kSid + 1, kSid + 1),
      carried("a member carries a lower id", "198.18.1.10", 5, kSid),
      carried("a member carries zero", "198.18.1.10", 0, 0),
      carried("an absent backend carries an id", "198.18.1.11", kSid + 1, 0)};
  for (const Case& test : cases) {
    SCOPED_TRACE(test.description);
    const Fate fate = Forward(test.in);
    ASSERT_EQ(fate.outcome, "forwarded");
    EXPECT_GE(OuterPort(fate.out), 49152);
    ExpectWrapped(fate.out, test.expected, test.inner);
  }
}

TEST_F(ForwarderTest, NamesEachDrop) {
  const auto frame = [](const IpPacket& packet) { return Frame(packet.Build()); };
  const Bytes tcp = frame({});
  const Bytes tcp6 = frame({kClient6, kVip6});
  const auto ipv6_with = [&](uint8_t type, const Bytes& rest) {
    return frame({.source = kClient6, .destination = kVip6, .extensions = {{type, rest}}});
  };
  const Bytes udp = frame({.protocol = kUdp, .destination_port = 53});
  const Wrapping from_member{"198.18.1.10", "203.0.113.10"};
  const Bytes wrapped = Frame(from_member.Around(IpPacket{}.Build()));
  const std::vector<std::tuple<std::string, Bytes, std::string>> cases = {
      {"ARP", Arp(1, kMacTwo, "198.18.0.1", {}, "198.18.0.10"), "arp"},
      {"flooded to another MAC", Frame(IpPacket{}.Build(), kMacTwo), "drop_other_mac"},
      {"the subnet's chatter", Frame(IpPacket{}.Build(), {0x33, 0x33, 0, 0, 0, 2}), "multicast"},
      {"LLDP", Ethernet(0x88cc, Bytes(50)), "drop_not_ipv4"},
      {"half an Ethernet header", Resized(tcp, 13), "drop_truncated"},
      {"half an IP header", Resized(tcp, 33), "drop_truncated"},
      {"shorter than it claims", Resized(tcp, 53), "drop_truncated"},
      {"version 5", Patched(tcp, 14, {0x55}), "drop_bad_ip_header"},
      {"a 16-byte header", Patched(tcp, 14, {0x44}), "drop_bad_ip_header"},
      {"a length below the header's", Patched(tcp, 16, {0, 19}), "drop_bad_ip_header"},
      {"a damaged header", Patched(tcp, 22, {1}), "drop_bad_ip_checksum"},
      {"half a VLAN tag", Resized(Tagged(tcp, 5), 17), "drop_truncated"},
      {"three VLAN tags", Tagged(Tagged(Tagged(tcp, 5), 5), 5), "drop_not_ipv4"},
      {"half an IPv6 header", Resized(tcp6, 53), "drop_truncated"},
      {"IPv6 shorter than it claims", Resized(tcp6, 73), "drop_truncated"},
      {"IPv4 for IPv6's type", Patched(tcp6, 14, {0x45}), "drop_bad_ip_header"},
      {"an IPv4-mapped source",
       Patched(tcp6, 22, Resized({0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff}, 16)),
       "drop_bad_ip_header"},
      {"an extension past the end", ipv6_with(60, Resized({9}, 7)), "drop_bad_ip_header"},
      {"ESP", ipv6_with(50, Bytes(7)), "drop_not_tcp_or_udp"},
      {"no next header", frame({kClient6, kVip6, 59}), "drop_not_tcp_or_udp"},
      {"another IPv6 address", frame({kClient6, "2001:db8:100::11"}), "drop_no_service"},
      {"the IPv4 address of an IPv6 VIP's number", frame({.destination = "0.0.0.0"}),
       "drop_no_service"},
      {"below a range", frame({.destination_port = 7999}), "drop_no_service"},
      {"above a range", frame({.destination_port = 8100}), "drop_no_service"},
      {"port zero, on all ports", frame({kClient6, kVip6, kUdp, 1, 0}), "drop_no_service"},
      {"a first fragment with half a TCP header", Frame(Fragments({}, 16).front()),
       "drop_bad_transport_header"},
      {"a fragment for no VIP", Frame(Fragments({.destination = "203.0.113.11"}, 16).back()),
       "drop_no_service"},
      {"GRE", frame({.protocol = 47, .payload = Bytes(20)}), "drop_not_tcp_or_udp"},
      {"a TCP offset too small", Patched(tcp, 46, {0x40}), "drop_bad_transport_header"},
      {"a TCP offset past the end", Patched(tcp, 46, {0x60}), "drop_bad_transport_header"},
      {"a UDP length too small", Patched(udp, 38, {0, 7}), "drop_bad_transport_header"},
      {"a UDP length past the end", Patched(udp, 38, {0, 9}), "drop_bad_transport_header"},
      {"another port", frame({.destination_port = 81}), "drop_no_service"},
      {"another protocol", frame({.protocol = kUdp}), "drop_no_service"},
      {"another address", frame({.destination = "203.0.113.11"}), "drop_no_service"},
      {"an empty pool", frame({.destination = "203.0.113.20"}), "drop_no_backend"},
      {"no ARP answer", frame({.destination = "203.0.113.30"}), "drop_no_neighbor"},
      {"a client's own Geneve",
       Frame(Wrapping{"198.19.0.2", "203.0.113.10"}.Around(IpPacket{}.Build())),
       "drop_geneve_from_stranger"},
      {"another VNI", Patched(wrapped, 48, {2}), "drop_bad_geneve"},
      {"another option", Patched(wrapped, 52, {2}), "drop_bad_geneve"},
      {"a damaged inner header", Patched(wrapped, 70, {1}), "drop_bad_ip_checksum"},
      {"another group's VIP inside",
       Frame(from_member.Around(IpPacket{.destination = "203.0.113.40"}.Build())),
       "drop_bad_geneve"},
      {"Geneve in Geneve", Frame(from_member.Around(from_member.Around(IpPacket{}.Build()))),
       "drop_bad_geneve"},
      {"no service inside", Frame(from_member.Around(IpPacket{.destination_port = 81}.Build())),
       "drop_no_service"}};
  for (const auto& [description, in, outcome] : cases) {
    const Fate fate = Forward(in);
    EXPECT_EQ(fate.outcome, outcome) << description;
    EXPECT_THAT(fate.out, IsEmpty()) << description;
  }
}

TEST_F(ForwarderTest, GetsTheOuterChecksumRightAtEveryLength) {
  for (size_t size = 0; size <= 1412; ++size) {
    const auto tos = static_cast<uint8_t>(size * 4);
    const Bytes inner = IpPacket{.payload = Bytes(size), .tos = tos}.Build();
    ASSERT_EQ(Resized(Forward(Frame(inner)).out, 34),
              Resized(Frame(Wrapping{.tos = tos}.Around(inner), kMacTwo, kMacOne), 34));
  }
}

TEST_F(ForwarderTest, GetsTheUdpChecksumRightOverIpv6) {
  std::mt19937 random(1);
  for (size_t size = 0; size <= 1392; size += 1 + size / 40) {
    IpPacket packet{.destination = "203.0.113.60", .payload = Bytes(size)};
    std::ranges::generate(packet.payload, random);
    ExpectWrapped(Forward(Frame(packet.Build())).out, {kSelf6, "2001:db8:1::10", 6, 66},
                  packet.Build());
  }
}

TEST_F(ForwarderTest, OffloadPutsTheSameBytesOnTheWire) {
  std::vector<Bytes> frames;
  for (const char* vip : {"203.0.113.10", "203.0.113.60"}) {
    frames.push_back(Frame(IpPacket{.destination = vip, .payload = Bytes(99, 3)}.Build()));
    frames.push_back(
        Frame(IpPacket{.destination = vip, .payload = Bytes(1460, 3), .fragment = 0}.Build()));
    frames.push_back(Frame(Icmp("198.19.0.2", vip, 8, 0, 1, {}).Build()));
  }
  for (const uint16_t vlan : {0, 12}) {
    self_.vlan = vlan;
    Restart({});
    const Fate in_software = ForwardAll(frames);
    EXPECT_EQ(in_software.offloaded, 0);
    Restart({.offloads = {true, true}});
    const Fate offloaded = ForwardAll(frames);
    EXPECT_EQ(offloaded.offloaded, 6);
    EXPECT_EQ(offloaded.all, in_software.all);
  }
}

TEST_F(ForwarderTest, KeepsToItsOwnVlan) {
  self_.vlan = 12;
  Restart({});
  const Bytes inner = IpPacket{}.Build();
  for (const Bytes& in : {Tagged(Frame(inner), 0xa000 | 12), Frame(inner)}) {
    const Bytes out = Forward(in).out;
    const Wrapping expected{.sid = kSid,
                            .source_port = static_cast<uint16_t>(ReadNumber(out, 38, 2))};
    EXPECT_EQ(out, Tagged(Frame(expected.Around(inner), kMacTwo, kMacOne), 12));
  }
  EXPECT_EQ(Forward(Tagged(Frame(inner), 13)).outcome, "drop_other_vlan");
}

// An option or an extension header takes a packet off the plain path, and must not move its flow.
TEST_F(ForwarderTest, BothPathsHashAlike) {
  SetBackend(1, v1::PRESENCE_MEMBER, 1);
  std::set<int> used;
  for (uint16_t i = 1; i < 60; ++i) {
    const std::string number = std::to_string(i);
    for (IpPacket packet : {IpPacket{.source_port = i}, IpPacket{kClient6, kVip6, kTcp, i},
                            IpPacket{.source = "198.19.1." + number, .destination_port = 8000},
                            IpPacket{"2001:db8:19::" + number, kVip6, kUdp}}) {
      Restart({});
      const Bytes plain = Forward(Frame(packet.Build())).out;
      packet.ip_options = {1, 1, 1, 0};
      packet.extensions = EveryExtensionHeader();
      Restart({});
      const Bytes rare = Forward(Frame(packet.Build())).out;
      EXPECT_EQ(Slice(plain, 30, 6), Slice(rare, 30, 6));  // The backend and the outer port.
      used.insert(BackendOf(plain));
    }
  }
  EXPECT_THAT(used, ElementsAre(10, 11));
}

TEST_F(ForwarderTest, HashesTheSourceAloneWhereAServiceSaysSo) {
  SetBackend(1, v1::PRESENCE_MEMBER, 1);
  std::set<int> used;
  for (int client = 1; client < 20; ++client) {
    std::set<int> own;
    for (uint16_t i = 0; i < 20; ++i) {
      const IpPacket packet{"198.19.1." + std::to_string(client), "203.0.113.10", kTcp,
                            static_cast<uint16_t>(5000 + i), static_cast<uint16_t>(8000 + i)};
      own.insert(BackendOf(Forward(Frame(packet.Build())).out));
    }
    EXPECT_EQ(own.size(), 1);
    used.merge(own);
  }
  EXPECT_THAT(used, ElementsAre(10, 11));
}

TEST_F(ForwarderTest, CountsByVipAndByBackend) {
  ForwardAll({Frame(IpPacket{}.Build()), Frame(IpPacket{kClient6, kVip6}.Build()),
              Frame(IpPacket{.destination_port = 81}.Build())});
  const slb::TableBuilder::Group& web = builder_->groups().at(GroupId(1));
  EXPECT_EQ(forwarder_->traffic(web.vips.at(Ip(kVip6))).bytes.value(), 60);
  EXPECT_EQ(forwarder_->traffic(web.vips.at(Ip("203.0.113.10"))).packets.value(), 1);
  EXPECT_EQ(forwarder_->traffic(web.backends.at(Ip("198.18.1.10")).target).bytes.value(), 100);
}

TEST_F(ForwarderTest, AccountsForEveryDamagedPacket) {
  std::mt19937 random(1);
  const std::vector<Bytes> samples = SampleFrames();
  for (int i = 0; i < 5000; ++i) {
    Bytes frame = samples[i % samples.size()];
    frame[random() % std::min<size_t>(frame.size(), 150)] = random();
    ASSERT_NE(Forward(Resized(frame, i % 3 == 0 ? random() % frame.size() : frame.size())).outcome,
              "");
  }
}

TEST_F(ForwarderTest, FollowsAScheduleByTheClockAlone) {
  const slb::SidCell::Run run{{SnapshotId(11), SnapshotId(13)}, {SlbTime(100ns), 10ns}};
  builder_->cell(GroupId(1))->Publish(SnapshotId(10), {&run, 1});
  for (const auto& [time, sid] :
       {std::pair(99ns, 10), {100ns, 11}, {119ns, 12}, {120ns, 13}, {1h, 13}}) {
    now_ = SlbTime(time);
    EXPECT_EQ(ReadNumber(Forward(Frame(IpPacket{}.Build())).out, 54, 8), sid);
  }
}

}  // namespace
}  // namespace beaver::test
