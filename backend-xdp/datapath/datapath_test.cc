#include <linux/pkt_cls.h>
#include <poll.h>
#include <sys/mman.h>

#include <thread>

#include "backend-xdp/datapath/datapath_fixture.h"

namespace beaver::test {
namespace {

TEST_F(DatapathTest, UnwrapsAndTrustsOnlyGoodStamps) {
  struct Case {
    std::string description;
    Wrapping wrapping;
    IpPacket inner;
    std::string bypass;
    uint64_t sid_after;
  };
  const std::vector<Case> cases = {
      {"the same id", {.sid = 10}, {}, "", 10},
      {"a lower id", {.sid = 9}, {}, "", 10},
      {"stamped zero", {.sid = 0}, {}, "bypass_stamped_zero ", 10},
      {"an SLB that is no member",
       {.source = "198.18.0.11", .sid = 11},
       {},
       "bypass_non_member ",
       10},
      {"a peer that is no member",
       {.source = kAbsentPeer, .sid = 11},
       {},
       "bypass_non_member ",
       10},
      {"the VIP as the sender", {.source = kTheVip, .sid = 11}, {}, "bypass_non_member ", 10},
      {"above the reservation", {.sid = 1'000'001}, {}, "bypass_unreserved_id ", 10},
      {"a higher id", {.sid = 11}, {.payload = Bytes(1000, 7), .tos = 0xbb}, "", 11},
      {"from a peer",
       {.source = kPeer, .sid = 15},
       {.source = kPeer, .destination = kSelf},
       "",
       15},
      {"a fragment from a peer",
       {.source = kPeer, .sid = 16},
       {.destination = kSelf, .protocol = 99, .payload = {1}, .fragment = 100},
       "",
       16},
      {"inner options", {.sid = 17}, {.ip_options = {1, 1, 1, 0}}, "", 17},
      {"the last reserved id", {.sid = 1'000'000}, {}, "", 1'000'000}};
  Load();
  for (const Case& test : cases) {
    SCOPED_TRACE(test.description);
    const Fate fate =
        RunCounted(datapath_->ingress_fd(), Frame(test.wrapping.Around(test.inner.Build())));
    EXPECT_EQ(fate.verdict, XDP_PASS);
    EXPECT_EQ(fate.out, Frame(test.inner.Build()));
    EXPECT_EQ(fate.counted, test.bypass + "unwrapped");
    EXPECT_EQ(datapath_->sid().value(), test.sid_after);
  }
}

TEST_F(DatapathTest, UnwrapsAndCountsEachFamilyInEach) {
  for (const bool outer_ipv6 : {false, true}) {
    if (outer_ipv6) BeIpv6();
    Load();
    TrafficCounter recorder(*datapath_, 32);
    Record(recorder);
    const Wrapping wrapping = outer_ipv6 ? Wrapping{kSelf6, kSelfIpv6, 1, 11} : Wrapping{.sid = 11};
    std::vector<Bytes> packets =
        Fragments({.source = kClient6, .destination = kVip6, .payload = Bytes(20)}, 24);
    packets.push_back(IpPacket{}.Build());
    packets.push_back(IpPacket{.source = kClient6,
                               .destination = kVip6,
                               .tcp_flags = kSyn,
                               .extensions = EveryExtensionHeader()}
                          .Build());
    for (const Bytes& packet : packets) {
      const Fate fate = Receive(packet, wrapping);
      EXPECT_EQ(fate.out, Frame(packet));
      EXPECT_EQ(fate.counted, "unwrapped");
    }
    const auto tag = [](const Bytes& packet) {
      return Tagged(Tagged(Frame(packet), 5), 6, 0x88a8);
    };
    EXPECT_EQ(RunProgram(datapath_->ingress_fd(), tag(wrapping.Around(packets[2]))).out,
              tag(packets[2]));
    Must(datapath_->RaiseSid(SnapshotId(12)));
    EXPECT_EQ(Record(recorder).back(), "12-12: 198.19.0.2 2/80/0 2001:db8:19::2 3/292/1");
    EXPECT_EQ(datapath_->ReadVipTraffic().at(Ip(kVip6)).bytes, 292);
  }
}

TEST_F(DatapathTest, DeliversAPacketWithMoreExtensionHeadersThanItReads) {
  Load();
  const Bytes packet =
      IpPacket{.source = kClient6, .destination = kVip6, .extensions = {30, {60, Bytes(7)}}}
          .Build();
  EXPECT_EQ(Receive(packet, {.sid = 11}).out, Frame(packet));
  EXPECT_EQ(datapath_->sid(), SnapshotId(11));
}

TEST_F(DatapathTest, CountsExactlyThePortsOfARange) {
  plan_.services.push_back({{Ip(kTheVip), v1::PROTOCOL_TCP, 77, 1029}});
  plan_.services.push_back({{Ip(kTheVip), v1::PROTOCOL_UDP, 1, 65535}});
  Load();
  TrafficCounter recorder(*datapath_, 32);
  for (uint16_t port = 0; port < 1100; ++port) Deliver(10, {.destination_port = port});
  for (const uint16_t port : {0, 1, 65535})
    Deliver(10, {.protocol = kUdp, .destination_port = port});
  Must(datapath_->RaiseSid(SnapshotId(11)));
  EXPECT_EQ(Record(recorder).back(),
            "11-11: 198.19.0.2 952/38080/0 198.19.0.2 1/40/0 198.19.0.2 2/56/0");
}

TEST_F(DatapathTest, SendsBackOnlyAnUnsurePacketThatItHasNoSocketFor) {
  const auto unsure = [](Wrapping wrapping) {
    wrapping.source_port = 0x8123;
    return wrapping;
  };
  const Bytes error =
      Icmp("198.19.0.1", kTheVip, 3, 4, 1400, IpPacket{kTheVip, "198.19.0.2", kTcp, 80}.Build())
          .Build();
  for (const Wrapping& wrapping : {Wrapping{.sid = 11}, Wrapping{kSelf6, kSelfIpv6, 1, 11}}) {
    plan_.address = Ip(wrapping.destination);
    Load();
    for (const Bytes& packet : {IpPacket{}.Build(), IpPacket{kClient6, kVip6}.Build(), error}) {
      const Fate fate = Receive(packet, unsure(wrapping));
      EXPECT_EQ(fate.verdict, XDP_TX);
      EXPECT_EQ(fate.counted, "returned");
      Bytes expected =
          Frame(Wrapping{wrapping.destination, wrapping.source, 1, 11, 0xc123}.Around(packet),
                kMacTwo, kMacOne);
      if (!plan_.address.is_v4()) expected[16] = 0x81;  // The flow label stays.
      EXPECT_EQ(fate.out, expected);
    }
    EXPECT_EQ(datapath_->sid(), SnapshotId(10));
    EXPECT_EQ(Receive(IpPacket{.tcp_flags = kSyn}.Build(), unsure(wrapping)).verdict, XDP_PASS);
    EXPECT_EQ(Receive(IpPacket{}.Build(), wrapping).verdict, XDP_PASS);
  }
}

TEST_F(DatapathTest, WrapsInIpv6) {
  BeIpv6();
  Load();
  for (const IpPacket& packet :
       {IpPacket{.source = kSelfIpv6, .destination = kPeer6, .payload = Bytes(1372), .tos = 0xbb},
        IpPacket{kSelfIpv6, kVip6, kUdp}}) {
    const Fate fate = Transmit(packet.Build());
    const Wrapping expected{kSelfIpv6,
                            packet.destination,
                            1,
                            10,
                            static_cast<uint16_t>(ReadNumber(fate.out, 54, 2) | 0xc000),
                            6081,
                            static_cast<uint8_t>(packet.tos & 0xfc),
                            false};
    EXPECT_EQ(fate.out, Frame(expected.Around(packet.Build())));
  }
  const Bytes advertisement =
      Slice(NeighborDiscovery(136, 0x60, kSelfIpv6, kPeer6, kSelfIpv6, kMacOne, kMacTwo), 14);
  EXPECT_EQ(Transmit(advertisement).out, Frame(advertisement));
  const auto syn = [](uint16_t mss) {
    return IpPacket{kVip6,
                    kClient6,
                    kTcp,
                    80,
                    1,
                    kSyn | kAck,
                    {2, 4, static_cast<uint8_t>(mss >> 8), static_cast<uint8_t>(mss)}}
        .Build();
  };
  EXPECT_EQ(Transmit(syn(1440)).out, Frame(syn(1372)));
}

// An SLB would stamp it as an outsider's, though its loop is shorter than tau_min.
TEST_F(DatapathTest, DropsWhatWouldReachAnSlbUnwrappedAndUnrecognised) {
  Load();
  for (const IpPacket& packet :
       {IpPacket{kSelfIpv6, kVip6}, IpPacket{.source = "198.18.1.99", .payload = Bytes(1460)}}) {
    const Fate fate = Transmit(packet.Build());
    EXPECT_EQ(fate.verdict, TC_ACT_SHOT);
    EXPECT_EQ(fate.counted, "drop_unwrappable");
  }
}

TEST_F(DatapathTest, LeavesOtherPacketsUntouched) {
  const auto direct = [](uint8_t protocol, uint16_t from, uint16_t to,
                         const std::string& source = "198.19.0.2") {
    return Frame(IpPacket{source, kSelf, protocol, from, to}.Build());
  };
  const auto icmp6 = [](uint8_t type) {
    return Frame(IpPacket{
        .source = "fe80::1", .destination = "ff02::1", .protocol = 58, .payload = Bytes(8, type)}
                     .Build());
  };
  const Bytes wrapped = Frame(Wrapping{.sid = 11}.Around(IpPacket{}.Build()));
  const std::string bypass = "bypass_unstamped";
  const std::vector<std::tuple<std::string, Bytes, std::string>> cases = {
      {"ARP", Arp(1, kMacTwo, "198.18.1.1", {}, kSelf), "exempt"},
      {"LLDP", Ethernet(0x88cc, Bytes(50)), "exempt"},
      {"a neighbour solicitation", icmp6(135), "exempt"},
      {"another controller's", direct(kTcp, 7420, 40000, "198.18.2.3"), "exempt"},
      {"the controller's stream", direct(kTcp, 7420, 40000, "198.18.2.2"), "exempt"},
      {"MARK", direct(kUdp, 7420, 7422, "198.18.2.2"), "exempt"},
      {"SSH", direct(kTcp, 40000, 22), "exempt"},
      {"SSH over IPv6", Frame(IpPacket{"2001:db8::1", "2001:db8::2", kTcp, 40000, 22}.Build()),
       "exempt"},
      {"a DNS answer", direct(kUdp, 53, 40000), "exempt"},
      {"ping from the ignored subnet", direct(kIcmp, 0, 0, "198.18.7.9"), "exempt"},
      {"ping from elsewhere", direct(kIcmp, 0, 0, "198.18.8.9"), bypass},
      {"ping over IPv6", icmp6(128), bypass},
      {"straight to the service", direct(kTcp, 40000, 80), bypass},
      {"straight to the VIP, from port 53", Frame(IpPacket{.source_port = 53}.Build()), bypass},
      {"SSH's port as the source", direct(kTcp, 22, 80), bypass},
      {"UDP to SSH's port", direct(kUdp, 40000, 22), bypass},
      {"the controller's port, another host", direct(kTcp, 7420, 80), bypass},
      {"a peer, unwrapped", direct(kTcp, 40000, 80, kPeer), bypass},
      {"SSH with a VLAN tag", Tagged(direct(kTcp, 40000, 22), 5), "exempt"},
      {"the service, with a VLAN tag", Tagged(direct(kTcp, 40000, 80), 5), bypass},
      {"three VLAN tags", Tagged(Tagged(Tagged(direct(kTcp, 40000, 22), 5), 5), 5), bypass},
      {"a scrape of the agent's metrics", direct(kTcp, 40000, 7432), "exempt"},
      {"IPv4's ICMP with a type of neighbour discovery",
       Frame(Icmp("198.19.0.2", kSelf, 135, 0, 0, {}).Build()), bypass},
      {"another VNI", Patched(wrapped, 48, {2}), bypass},
      {"another option", Patched(wrapped, 52, {2}), bypass},
      {"Ethernet in Geneve", Patched(wrapped, 44, {0x65, 0x58}), bypass},
      {"another port", Patched(wrapped, 37, {0}), bypass},
      {"Geneve for another host", Patched(wrapped, 33, {99}), bypass},
      {"a fragment of Geneve", Patched(wrapped, 20, {0x20}), bypass},
      {"half a Geneve header", Resized(wrapped, 61), bypass},
      {"half a TCP header", Resized(direct(kTcp, 40000, 22), 40), "bypass_malformed"}};
  Load();
  for (const auto& [description, frame, counted] : cases) {
    SCOPED_TRACE(description);
    const Fate fate = RunCounted(datapath_->ingress_fd(), frame);
    EXPECT_EQ(fate.verdict, XDP_PASS);
    EXPECT_EQ(fate.out, frame);
    EXPECT_EQ(fate.counted, counted);
  }
  EXPECT_EQ(datapath_->sid(), SnapshotId(10));
}

TEST_F(DatapathTest, DropsWhatItMustNotUnwrap) {
  const Bytes inner = IpPacket{.payload = Bytes(10)}.Build();
  const std::vector<std::pair<Bytes, std::string>> cases = {
      {IpPacket{.destination = kPeer}.Build(), "drop_foreign_inner"},
      {IpPacket{.destination = "203.0.113.11"}.Build(), "drop_foreign_inner"},
      {Resized(inner, 19), "drop_bad_inner"},
      {Resized(inner, 45), "drop_bad_inner"},
      {Patched(inner, 0, {0x41}), "drop_bad_inner"}};
  Load();
  for (const auto& [packet, counted] : cases) {
    const Fate fate =
        RunCounted(datapath_->ingress_fd(), Frame(Wrapping{.sid = 11}.Around(packet)));
    EXPECT_EQ(fate.verdict, XDP_DROP);
    EXPECT_EQ(fate.counted, counted);
  }
  EXPECT_EQ(datapath_->sid(), SnapshotId(10));
}

TEST_F(DatapathTest, WrapsWhatStaysInTheGroup) {
  const std::vector<IpPacket> cases = {
      {.source = kSelf, .destination = kPeer, .payload = Bytes(1412), .tos = 0xbb, .ttl = 3},
      {.source = kSelf, .destination = kTheVip, .protocol = kUdp},
      {.source = kTheVip, .destination = kPeer},
      {.source = kSelf,
       .destination = kPeer,
       .protocol = kIcmp,
       .payload = Bytes(8),
       .fragment = 0x2000}};
  Load();
  Must(datapath_->RaiseSid(SnapshotId(77)));
  for (const IpPacket& packet : cases) {
    const Fate fate = RunCounted(datapath_->egress_fd(), Frame(packet.Build()));
    const Wrapping expected{
        .source = kSelf,
        .destination = packet.destination,
        .sid = 77,
        .source_port = static_cast<uint16_t>(ReadNumber(fate.out, 34, 2) | 0xc000),
        .tos = static_cast<uint8_t>(packet.tos & 0xfc)};
    EXPECT_EQ(fate.verdict, TC_ACT_UNSPEC);
    EXPECT_EQ(fate.out, Frame(expected.Around(packet.Build())));
    EXPECT_EQ(fate.counted, "wrapped");
  }
}

TEST_F(DatapathTest, SendsTheRestAsItIsButForTheVipsMss) {
  const auto syn = [](const std::string& source, uint16_t mss) {
    return IpPacket{
        .source = source,
        .destination = "198.19.0.2",
        .tcp_flags = kSyn | kAck,
        .tcp_options = {2, 4, static_cast<uint8_t>(mss >> 8), static_cast<uint8_t>(mss)}};
  };
  const std::vector<std::tuple<IpPacket, std::optional<IpPacket>, std::string>> cases = {
      {{.source = kTheVip, .destination = "198.19.0.2"}, {}, ""},
      {{.source = kSelf, .destination = kAbsentPeer}, {}, ""},
      {{.source = kSelf, .destination = "198.18.0.10"}, {}, ""},
      {{.source = kSelf, .destination = kPeer, .payload = Bytes(1413)}, {}, "unwrappable"},
      {syn(kTheVip, 1460), syn(kTheVip, 1412), ""},
      {syn(kTheVip, 1200), {}, ""},
      {syn(kSelf, 1460), {}, ""}};
  Load();
  for (const auto& [in, out, counted] : cases) {
    const Fate fate = RunCounted(datapath_->egress_fd(), Frame(in.Build()));
    EXPECT_EQ(fate.verdict, TC_ACT_UNSPEC);
    EXPECT_EQ(fate.out, Frame(out.value_or(in).Build()));
    EXPECT_EQ(fate.counted, counted);
  }
}

TEST_F(DatapathTest, AnswersAProbeAndTakesAnErrorAboutThatForNoBypass) {
  Load();
  const Bytes probe = IpPacket{kSelf, "198.18.0.10", 59}.Build();
  const Fate answer = Receive(probe, {.sid = 0, .source_port = 40000});
  EXPECT_EQ(answer.counted, "probe_answered");
  const auto error_about = [&](const Bytes& packet) {
    return RunCounted(datapath_->ingress_fd(),
                      Frame(Icmp("198.18.1.1", kSelf, 3, 1, 0, Resized(packet, 28)).Build()))
        .counted;
  };
  EXPECT_EQ(error_about(Slice(answer.out, 14)), "exempt");
  EXPECT_EQ(error_about(Wrapping{kSelf, kPeer}.Around(probe)), "bypass_unstamped");
  EXPECT_EQ(error_about(IpPacket{kSelf, "198.18.0.10", kUdp, 50000, 53}.Build()),
            "bypass_unstamped");
}

TEST_F(DatapathTest, SignalsCutsAndDatesBypasses) {
  Load();
  pollfd signal{datapath_->cut_fd(), POLLIN, 0};
  Deliver(10);
  EXPECT_EQ(poll(&signal, 1, 0), 0);
  Deliver(11);
  EXPECT_EQ(poll(&signal, 1, 10000), 1);
  EXPECT_FALSE(datapath_->LastBypass());

  const backend::KernelTime before = datapath_->Now();
  Deliver(0);
  const backend::SeenBypass bypass = datapath_->LastBypass().value();
  EXPECT_TRUE(before <= bypass.time && bypass.time <= datapath_->Now());
  EXPECT_EQ(bypass.kind, BEAVER_BYPASS_STAMPED_ZERO);
  EXPECT_EQ(bypass.source, Ip("198.18.0.10"));
}

TEST_F(DatapathTest, RecordsEachStateAsTheSumBelowItsId) {
  Load();
  TrafficCounter recorder(*datapath_, 32);
  EXPECT_THAT(Record(recorder), ElementsAre("1-10:"));
  Deliver(10, {.tcp_flags = kSyn});
  Deliver(10, {.destination_port = 81});  // No service.
  Deliver(12, {.payload = Bytes(60)});
  Deliver(11, {.source = "198.19.0.3"});  // Late, so after the cut for 12.
  Deliver(15);
  EXPECT_THAT(Record(recorder), ElementsAre("11-12: 198.19.0.2 1/40/1",
                                            "13-15: 198.19.0.2 2/140/1 198.19.0.3 1/40/0"));
  EXPECT_THAT(Record(recorder), IsEmpty());
  Must(datapath_->RaiseSid(SnapshotId(16)));
  EXPECT_THAT(Record(recorder), ElementsAre("16-16: 198.19.0.2 3/180/1 198.19.0.3 1/40/0"));
}

TEST_F(DatapathTest, FailsEveryStateThatLacksACountThenStartsAgain) {
  Load(1);
  TrafficCounter recorder(*datapath_, 32);
  Record(recorder);
  Deliver(10);
  Deliver(11);  // Lost, so 12 cannot be right either.
  EXPECT_THAT(Record(recorder), ElementsAre("11-11: failed"));
  Deliver(12);
  EXPECT_THAT(Record(recorder), ElementsAre("12-12: failed"));
  Must(datapath_->RaiseSid(SnapshotId(13)));
  EXPECT_THAT(Record(recorder), ElementsAre("13-13: 198.19.0.2 1/40/0 since 12"));
}

TEST_F(DatapathTest, CountsExactlyWhenTheLogsOverflowAndWrap) {
  Load(20'000);
  TrafficCounter recorder(*datapath_, 10'000);
  pollfd filling{datapath_->filling_fd(), POLLIN, 0};
  for (uint64_t pass = 1; pass <= 2; ++pass) {
    for (uint32_t i = 0; i < 9000; ++i)
      Deliver(10 + pass, {IpAddress::FromV4(0x64400000 + i).ToString()});
    EXPECT_EQ(poll(&filling, 1, 10000), 1);
    datapath_->ClearSignals();
    Must(datapath_->RaiseSid(SnapshotId(11 + pass)));
    const v1::RecordedState last = WithoutSteps(recorder.Record(datapath_->sid()).value()).back();
    EXPECT_EQ(
        std::ranges::count(last.result().traffic().rows(), pass, &v1::TrafficCounts::Row::packets),
        9000);
  }
}

TEST_F(DatapathTest, ForgetsWhomItTrustedWhenThePlanChanges) {
  Load();
  const IpPacket to_peer{kSelf, kPeer};
  EXPECT_EQ(Receive(IpPacket{}.Build()).counted, "unwrapped");
  EXPECT_EQ(Transmit(to_peer.Build()).counted, "wrapped");
  plan_.slbs.clear();
  plan_.member_peers.clear();
  Must(datapath_->Configure(plan_, 1500));
  EXPECT_EQ(Receive(IpPacket{}.Build()).counted, "bypass_non_member unwrapped");
  EXPECT_EQ(Transmit(to_peer.Build()).counted, "");
}

TEST_F(DatapathTest, BoundsItsTotals) {
  Load();
  TrafficCounter recorder(*datapath_, 1);
  Deliver(10, {.source = "198.19.0.3"});
  Deliver(11);
  Deliver(12);
  EXPECT_THAT(Record(recorder), ElementsAre("1-12: failed"));
}

TEST_F(DatapathTest, LosesNoCountWhileOtherCpusCutAndCount) {
  constexpr int kPerThread = 5000;
  Load(4 * kPerThread, false);
  TrafficCounter recorder(*datapath_, 32);
  std::atomic<int> running = 2;
  const auto send = [&] {
    for (int i = 0; i < kPerThread; ++i) Deliver(10 + i / 4);
    --running;
  };
  {
    const std::jthread one(send);
    const std::jthread other(send);
    while (running > 0) Record(recorder);
  }
  Must(datapath_->RaiseSid(SnapshotId(999'999)));
  EXPECT_THAT(Record(recorder).back(), testing::EndsWith(" 10000/400000/0"));
}

TEST_F(DatapathTest, ProgramsCanReadTheIdButNotWriteIt) {
  Load();
  const int fd = datapath_->page_fd();
  EXPECT_EQ(mmap(nullptr, 8, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0), MAP_FAILED);
  void* page = mmap(nullptr, 8, PROT_READ, MAP_SHARED, fd, 0);
  ASSERT_NE(page, MAP_FAILED);
  EXPECT_NE(mprotect(page, 8, PROT_READ | PROT_WRITE), 0);
  Deliver(12);
  EXPECT_EQ(static_cast<const wire::SharedPage*>(page)->sid, 12);
  munmap(page, 8);
}

}  // namespace
}  // namespace beaver::test
