#include "slb/control/neighbors.h"

#include "tests/support/matchers.h"
#include "tests/support/packets.h"

namespace beaver::test {
namespace {

class NeighborsTest : public testing::Test {
 protected:
  static Bytes RequestFor(const std::string& address) {
    return Arp(1, kMacOne, "198.18.0.10", {}, address);
  }
  static Bytes ReplyFrom(const std::string& address, const MacAddress& mac = kMacTwo) {
    return Arp(2, mac, address, kMacOne, "198.18.0.10");
  }

  const Prefix self_{Ip("198.18.0.10"), 24};
  slb::Neighbors neighbors_{kMacOne,
                            {{self_, Ip("198.18.0.1")}, {{Ip("2001:db8::10"), 64}, Ip("fe80::1")}}};
  const SteadyClock::time_point start_{1h};
};

TEST_F(NeighborsTest, AnswersForItsOwnAddressOnly) {
  EXPECT_EQ(neighbors_.OnFrame(Arp(1, kMacTwo, "198.18.0.1", {}, "198.18.0.10"), start_).reply,
            Arp(2, kMacOne, "198.18.0.10", kMacTwo, "198.18.0.1"));
  EXPECT_FALSE(neighbors_.OnFrame(Arp(1, kMacTwo, "198.18.0.1", {}, "198.18.0.11"), start_).reply);
}

TEST_F(NeighborsTest, AsksForABackendOnItsSubnetAndOtherwiseForTheGateway) {
  neighbors_.SetDestinations(std::vector{Ip("198.18.0.50"), Ip("198.18.1.10"), Ip("198.18.1.11")});
  EXPECT_THAT(neighbors_.Poll(start_),
              ElementsAre(RequestFor("198.18.0.1"), RequestFor("198.18.0.50")));
  EXPECT_THAT(neighbors_.Poll(start_ + 1ms), IsEmpty());

  EXPECT_TRUE(neighbors_.OnFrame(ReplyFrom("198.18.0.1"), start_).learned);
  EXPECT_EQ(neighbors_.Resolve(Ip("198.18.1.11")), kMacTwo);
  EXPECT_EQ(neighbors_.Resolve(Ip("198.18.0.50")), std::nullopt);
  EXPECT_EQ(neighbors_.Problem(), "no ARP reply from 198.18.0.50");
  EXPECT_THAT(neighbors_.Poll(start_ + 1s), ElementsAre(RequestFor("198.18.0.50")));
}

TEST_F(NeighborsTest, AsksAgainAndFollowsANewMac) {
  neighbors_.SetDestinations(std::vector{Ip("198.18.1.10")});
  neighbors_.OnFrame(ReplyFrom("198.18.0.1"), start_);
  const auto due = start_ + slb::Neighbors::kRefreshInterval;
  EXPECT_THAT(neighbors_.Poll(due),
              ElementsAre(Patched(RequestFor("198.18.0.1"), 0, {2, 0, 0, 0, 0, 2})));
  EXPECT_THAT(neighbors_.Poll(due + slb::Neighbors::kRetryInterval),
              ElementsAre(RequestFor("198.18.0.1")));
  const MacAddress moved = {2, 0, 0, 0, 0, 9};
  EXPECT_TRUE(neighbors_.OnFrame(ReplyFrom("198.18.0.1", moved), start_).learned);
  EXPECT_EQ(neighbors_.Resolve(Ip("198.18.1.10")), moved);
}

TEST_F(NeighborsTest, LearnsNothingFromStrangersOrBadFrames) {
  neighbors_.SetDestinations(std::vector{Ip("198.18.1.10")});
  EXPECT_FALSE(neighbors_.OnFrame(ReplyFrom("198.18.0.77"), start_).learned);
  const Bytes good = ReplyFrom("198.18.0.1");
  for (const Bytes& bad : {Resized(good, 41), Patched(good, 19, {16}), Patched(good, 22, {0xff})}) {
    EXPECT_TRUE(neighbors_.OnFrame(bad, start_).malformed);
  }
  EXPECT_EQ(neighbors_.Resolve(Ip("198.18.1.10")), std::nullopt);
}

TEST_F(NeighborsTest, SaysWhenItLacksAGateway) {
  slb::Neighbors alone(kMacOne, {{self_}});
  alone.SetDestinations(std::vector{Ip("198.18.1.10")});
  EXPECT_EQ(alone.Problem(), "backend 198.18.1.10 is outside 198.18.0.10/24 and no gateway is set");
  alone.SetDestinations(std::vector{Ip("2001:db8::50")});
  EXPECT_THAT(alone.Problem(), HasSubstr("needs the SLB to have an address of the same family"));
}

TEST_F(NeighborsTest, ASilentNextHopBecomesUnreachableButKeepsItsMac) {
  const IpAddress backend = Ip("198.18.1.10");
  neighbors_.SetDestinations(std::vector{backend});
  neighbors_.OnFrame(ReplyFrom("198.18.0.1"), start_);
  Nanos silence{};
  for (; neighbors_.CanReach(backend) && silence < 1min; silence += 250ms)
    neighbors_.Poll(start_ + silence);
  EXPECT_EQ(silence, 5250ms);
  EXPECT_EQ(neighbors_.Resolve(backend), kMacTwo);
}

TEST_F(NeighborsTest, DiscoversIpv6Neighbors) {
  neighbors_.SetDestinations(std::vector{Ip("2001:db8::ab:cdef"), Ip("2001:db8:1::10")});
  EXPECT_THAT(neighbors_.Poll(start_),
              ElementsAre(NeighborDiscovery(135, 0, "2001:db8::10", "ff02::1:ffab:cdef",
                                            "2001:db8::ab:cdef", kMacOne,
                                            {0x33, 0x33, 0xff, 0xab, 0xcd, 0xef}),
                          NeighborDiscovery(135, 0, "2001:db8::10", "ff02::1:ff00:1", "fe80::1",
                                            kMacOne, {0x33, 0x33, 0xff, 0, 0, 1})));
  const Bytes answer =
      NeighborDiscovery(136, 0x60, "fe80::99", "2001:db8::10", "fe80::1", kMacTwo, kMacOne);
  // From beyond a router; with a wrong checksum; cut short.
  for (const Bytes& bad :
       {Patched(answer, 21, {254}), Patched(answer, 58, {1}), Resized(answer, 80)}) {
    EXPECT_TRUE(neighbors_.OnFrame(bad, start_).malformed);
  }
  EXPECT_TRUE(neighbors_.OnFrame(answer, start_).learned);
  EXPECT_EQ(neighbors_.Resolve(Ip("2001:db8:1::10")), kMacTwo);
  EXPECT_EQ(neighbors_.Problem(), "no neighbour advertisement from 2001:db8::ab:cdef");
}

TEST_F(NeighborsTest, AdvertisesItsOwnIpv6AddressOnly) {
  const auto ask = [&](const std::string& from, const std::string& target) {
    return neighbors_
        .OnFrame(NeighborDiscovery(135, 0, from, "ff02::1:ff00:10", target, kMacTwo,
                                   {0x33, 0x33, 0xff, 0, 0, 0x10}),
                 start_)
        .reply;
  };
  const Bytes to_all = NeighborDiscovery(136, 0x20, "2001:db8::10", "ff02::1", "2001:db8::10",
                                         kMacOne, {0x33, 0x33, 0, 0, 0, 1});
  EXPECT_EQ(ask("fe80::1", "2001:db8::10"), NeighborDiscovery(136, 0x60, "2001:db8::10", "fe80::1",
                                                              "2001:db8::10", kMacOne, kMacTwo));
  EXPECT_EQ(ask("::", "2001:db8::10"), to_all);
  EXPECT_EQ(ask("fe80::1", "2001:db8:1::10"), std::nullopt);
  EXPECT_THAT(neighbors_.Introductions(), ElementsAre(RequestFor("198.18.0.10"), to_all));
}

TEST_F(NeighborsTest, SpeaksOnItsVlan) {
  const Bytes question = Tagged(Arp(1, kMacTwo, "198.18.0.1", {}, "198.18.0.10"), 12);
  EXPECT_FALSE(neighbors_.OnFrame(question, start_).reply);
  EXPECT_EQ(slb::Neighbors(kMacOne, {{self_}}, 12).OnFrame(question, start_).reply,
            Resized(Tagged(Arp(2, kMacOne, "198.18.0.10", kMacTwo, "198.18.0.1"), 12), 60));
}

}  // namespace
}  // namespace beaver::test
