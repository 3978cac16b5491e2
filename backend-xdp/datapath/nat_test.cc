#include <linux/bpf.h>

#include "backend-xdp/datapath/datapath_fixture.h"

namespace beaver::test {
namespace {

class NatTest : public DatapathTest {
 protected:
  NatTest() {
    plan_.services.clear();
    for (const char* vip : {kTheVip, kVip6}) {
      plan_.services.push_back({{Ip(vip), v1::PROTOCOL_TCP, 80}, 8080});
      plan_.services.push_back({{Ip(vip), v1::PROTOCOL_TCP, 81}, 8080});
      plan_.services.push_back({{Ip(vip), v1::PROTOCOL_UDP, 53}, 5353});
    }
  }

  static IpPacket ReplyTo(IpPacket packet) {
    std::swap(packet.source, packet.destination);
    std::swap(packet.source_port, packet.destination_port);
    return packet;
  }

  static Bytes InnerOf(const Fate& fate) { return Slice(fate.out, 14 + 48); }

  IpPacket Translated(IpPacket packet) const {
    packet.destination = plan_.TargetAddress(Ip(packet.destination)).ToString();
    packet.destination_port = packet.protocol == kTcp ? 8080 : 5353;
    return packet;
  }

  // Calls `check` with a packet of each family and protocol, on a backend of each family.
  void ForEachKind(const std::function<void(const IpPacket&, const Wrapping&)>& check) {
    for (const Wrapping& wrapping : {Wrapping{.sid = 10}, Wrapping{kSelf6, kSelfIpv6, 1, 10}}) {
      plan_.address = Ip(wrapping.destination);
      Load();
      for (IpPacket packet :
           {IpPacket{}, IpPacket{.protocol = kUdp, .destination_port = 53},
            IpPacket{kClient6, kVip6}, IpPacket{kClient6, kVip6, kUdp, 40000, 53}}) {
        SCOPED_TRACE(fmt::format("{} to {} on {}", packet.protocol, packet.destination,
                                 wrapping.destination));
        packet.payload = Bytes(41, 5);
        packet.ip_options = {1, 1, 1, 0};
        packet.extensions = {{60, Bytes(7)}};
        check(packet, wrapping);
      }
    }
  }
};

TEST_F(NatTest, TranslatesRequestsAndReplies) {
  ForEachKind([&](const IpPacket& packet, const Wrapping& wrapping) {
    // The reply goes first: it must need no state.
    EXPECT_EQ(Transmit(ReplyTo(Translated(packet)).Build()).out, Frame(ReplyTo(packet).Build()));
    EXPECT_EQ(Receive(packet.Build(), wrapping).out, Frame(Translated(packet).Build()));
  });
}

TEST_F(NatTest, TranslatesEveryFragment) {
  ForEachKind([&](const IpPacket& packet, const Wrapping& wrapping) {
    const auto id = static_cast<uint16_t>(packet.protocol);
    for (size_t i = 0; i < 3; ++i) {
      EXPECT_EQ(Receive(Fragments(packet, 24, id)[i], wrapping).out,
                Frame(Fragments(Translated(packet), 24, id)[i]));
      EXPECT_EQ(Transmit(Fragments(ReplyTo(Translated(packet)), 24, id)[i]).out,
                Frame(Fragments(ReplyTo(packet), 24, id)[i]));
    }
  });
}

TEST_F(NatTest, TranslatesTheQuoteInAnIcmpError) {
  ForEachKind([&](const IpPacket& packet, const Wrapping& wrapping) {
    const bool v4 = Ip(packet.source).is_v4();
    const auto error = [&](const IpPacket& request) {
      return Icmp(packet.source, request.destination, v4 ? 3 : 2, 0, 1400,
                  Resized(ReplyTo(request).Build(), v4 ? 28 : 52))
          .Build();
    };
    EXPECT_EQ(Receive(error(packet), wrapping).out, Frame(error(Translated(packet))));
  });
}

TEST_F(NatTest, GetsEveryChecksumRightAndLeavesAnAbsentOneAbsent) {
  Load();
  IpPacket packet{.protocol = kUdp, .destination_port = 53, .udp_checksum = false};
  for (int port = 0; port < 65536; ++port) {
    packet.source_port = port;
    // Enough values for each carry, and all of those at which a checksum is zero or all ones.
    const Bytes in = packet.Build();
    const Bytes expected = Translated(packet).Build();
    const uint64_t checksum = ReadNumber(expected, 26, 2);
    if (port % 97 == 0 || checksum == 0xffff || ReadNumber(in, 26, 2) == 0xffff) {
      ASSERT_EQ(Receive(in).out, Frame(expected)) << port;
      ASSERT_EQ(Transmit(ReplyTo(Translated(packet)).Build()).out, Frame(ReplyTo(packet).Build()))
          << port;
    }
    packet.udp_checksum = true;
  }
}

TEST_F(NatTest, ARequestThatComesBackToItsSenderIsAnsweredOverTheWire) {
  Load();
  const IpPacket request{.source = kSelf, .payload = {1}};
  const IpPacket inside{
      .source = kTheVip, .destination = kSelf, .destination_port = 8080, .payload = {1}};
  EXPECT_EQ(InnerOf(Transmit(ReplyTo(inside).Build())),
            ReplyTo(inside).Build());  // No hairpin yet.
  EXPECT_EQ(Receive(request.Build()).out, Frame(inside.Build()));
  const Fate reply = Transmit(ReplyTo(inside).Build());
  EXPECT_EQ(InnerOf(reply), ReplyTo(request).Build());
  EXPECT_EQ(RunCounted(datapath_->ingress_fd(), reply.out).counted, "unwrapped");
}

TEST_F(NatTest, RepliesLeaveAsTheirRequestsCameEvenAfterARestart) {
  Load();
  const IpPacket usual{.source_port = 1};
  const IpPacket second{.source_port = 2, .destination_port = 81};
  const IpPacket direct{.destination = kSelf, .source_port = 3, .destination_port = 8080};
  Receive(usual.Build());
  Receive(second.Build(), {.sid = 77});
  RunProgram(datapath_->ingress_fd(), Frame(direct.Build()));

  datapath_ = Must(Datapath::Load({.predecessor = datapath_->ingress_fd()}));
  EXPECT_EQ(datapath_->sid(), SnapshotId(77));
  Must(datapath_->Configure(plan_, 1500));
  const auto expect_reply = [&](const IpPacket& request) {
    EXPECT_EQ(Transmit(ReplyTo(Translated(request)).Build()).out, Frame(ReplyTo(request).Build()));
  };
  for (const IpPacket& request : {usual, second, direct}) expect_reply(request);

  const IpPacket same_ports_again{.source_port = 2};
  Receive(same_ports_again.Build());
  expect_reply(same_ports_again);
}

TEST_F(NatTest, TranslatesAnIcmpErrorThatTheHostSends) {
  ForEachKind([&](const IpPacket& packet, const Wrapping& wrapping) {
    const bool v4 = Ip(packet.source).is_v4();
    const auto error = [&](const IpPacket& request) {
      return Icmp(request.destination, request.source, v4 ? 3 : 1, 3, 0,
                  Resized(request.Build(), v4 ? 28 : 52))
          .Build();
    };
    Receive(packet.Build(), wrapping);
    EXPECT_EQ(Transmit(error(Translated(packet))).out, Frame(error(packet)));
  });
}

TEST_F(NatTest, OneClientPortForTwoVipsGetsTwoFlows) {
  plan_.services.push_back({{Ip("203.0.113.11"), v1::PROTOCOL_UDP, 53}, 5353});
  plan_.vips.push_back(Ip("203.0.113.11"));
  Load();
  const IpPacket first{.protocol = kUdp, .destination_port = 53};
  const IpPacket second{.destination = "203.0.113.11", .protocol = kUdp, .destination_port = 53};
  EXPECT_EQ(Receive(first.Build()).out, Frame(Translated(first).Build()));
  IpPacket inside = Translated(second);
  inside.source_port = ReadNumber(Receive(second.Build()).out, 14 + 20, 2);
  EXPECT_NE(inside.source_port, first.source_port);
  EXPECT_EQ(Receive(second.Build()).out, Frame(inside.Build()));
  EXPECT_EQ(Transmit(ReplyTo(inside).Build()).out, Frame(ReplyTo(second).Build()));
  EXPECT_EQ(Transmit(ReplyTo(Translated(first)).Build()).out, Frame(ReplyTo(first).Build()));
}

TEST_F(NatTest, AUdpReplyFromTheHostsOwnAddressLeavesAsItsRequestCame) {
  plan_.services = {{{Ip(kTheVip), v1::PROTOCOL_UDP, 53}}};
  Load();
  const IpPacket by_vip{.protocol = kUdp, .destination_port = 53};
  const IpPacket direct{.destination = kSelf, .protocol = kUdp, .destination_port = 53};
  Receive(by_vip.Build());
  EXPECT_EQ(Transmit(ReplyTo(direct).Build()).out, Frame(ReplyTo(by_vip).Build()));
  RunProgram(datapath_->ingress_fd(), Frame(direct.Build()));
  EXPECT_EQ(Transmit(ReplyTo(direct).Build()).out, Frame(ReplyTo(direct).Build()));
}

}  // namespace
}  // namespace beaver::test
