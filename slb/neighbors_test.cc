#include "slb/neighbors.h"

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
  slb::Neighbors neighbors_{kMacOne, self_, Ip("198.18.0.1")};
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
  EXPECT_THAT(neighbors_.Poll(start_ + slb::Neighbors::kRefreshInterval),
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
  slb::Neighbors alone(kMacOne, self_, std::nullopt);
  alone.SetDestinations(std::vector{Ip("198.18.1.10")});
  EXPECT_EQ(alone.Problem(), "backend 198.18.1.10 is outside 198.18.0.10/24 and no gateway is set");
}

}  // namespace
}  // namespace beaver::test
