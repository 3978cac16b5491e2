#include <gtest/gtest.h>

#include "tests/limit_sim/mishaps.h"

namespace beaver::limit_sim {
namespace {

constexpr const char* kOneView = "0 1 2 3 4 5";

// The paper's six limiters, two on each of three servers.
class LimitSimTest : public testing::Test {
 protected:
  explicit LimitSimTest(const limit_sim::Setup& setup = {}) : world_(setup) {
    world_.Run(2s);
    EXPECT_EQ(world_.Views(), kOneView);
  }

  // As in its experiments, the second has twice the demand of the sixth.
  void LoadTwo() {
    world_.SetDemand(1, 4);
    world_.SetDemand(5, 2);
    world_.Run(2s);
  }

  void ExpectSettled(const std::string& views, double second, double sixth) {
    world_.Run(7s);
    world_.Run(5s);
    EXPECT_EQ(world_.Views(), views);
    EXPECT_NEAR(world_.DeliveredAt(1), second, 0.03);
    EXPECT_NEAR(world_.DeliveredAt(5), sixth, 0.03);
    if (bounded_) {
      EXPECT_LE(world_.WorstTwoSeconds(), 1.05);
    }
  }

  void ExpectOneView() { ExpectSettled(kOneView, 2.0 / 3, 1.0 / 3); }
  int Server(int number) const { return world_.ServerNode(number); }

  World world_;
  bool bounded_ = true;
};

TEST_F(LimitSimTest, TheLimitFollowsDemandWithinASecond) {
  world_.SetAllDemand(3);
  for (int busy = 0; busy < 6; ++busy) {
    world_.Run(3s);
    EXPECT_LE(world_.TimeToSettle(1).value_or(1h), 1s) << busy;
    world_.SetAllDemand(0);
    world_.SetDemand(busy, 3);
  }
  EXPECT_LE(world_.WorstTwoSeconds(), 1.05);
}

TEST_F(LimitSimTest, NothingIsDroppedBelowTheLimit) {
  for (const auto& demands : {std::array{0.9, 0.0, 0.0}, {0.02, 0.3, 0.6}, {0.5, 0.4, 0.005}}) {
    for (int i = 0; i < 3; ++i) world_.SetDemand(i, demands[i]);
    world_.Run(2s);
    world_.Run(20s);
    EXPECT_EQ(world_.dropped(), 0) << demands[0];
  }
}

TEST_F(LimitSimTest, AFullPartitionGivesTwoViews) {
  LoadTwo();
  world_.Isolate({0, 1, Server(0)});
  ExpectSettled("0 1 | 2 3 4 5", 1.0 / 3, 2.0 / 3);
  world_.Heal();
  ExpectOneView();
}

TEST_F(LimitSimTest, ACutBetweenLimitersIsRelayedInTheSameView) {
  LoadTwo();
  const std::string view = world_.StatusOf(1).view();
  world_.Cut(1, 3);
  world_.Cut(1, 2);
  ExpectOneView();
  EXPECT_EQ(world_.StatusOf(1).cut_links(), 2);
  EXPECT_EQ(world_.StatusOf(3).cut_from(0), "slb0001");
  world_.Heal();
  ExpectOneView();
  EXPECT_EQ(world_.StatusOf(1).cut_links(), 0);
  EXPECT_EQ(world_.StatusOf(1).view(), view);
}

TEST_F(LimitSimTest, APartitionOfTheServersGivesTwoViews) {
  LoadTwo();
  world_.Cut(Server(0), Server(1));
  world_.Cut(Server(0), Server(2));
  ExpectSettled("0 1 | 2 3 4 5", 1.0 / 3, 2.0 / 3);
  world_.Heal();
  ExpectOneView();
}

TEST_F(LimitSimTest, ServersRouteRoundACutBetweenTwo) {
  LoadTwo();
  const std::string view = world_.StatusOf(1).view();
  world_.Cut(Server(0), Server(2));
  world_.Cut(1, 4);  // Its relay takes all three.
  ExpectOneView();
  EXPECT_EQ(world_.StatusOf(1).view(), view);
}

TEST_F(LimitSimTest, LossAndOneWayCutsKeepTheView) {
  LoadTwo();
  world_.SetLoss(0.25);
  ExpectOneView();
  world_.SetLoss(0);
  for (const auto& [from, to] :
       {std::pair(1, 3), {4, 1}, {Server(0), Server(1)}, {Server(0), 1}, {5, Server(2)}})
    world_.CutOneWay(from, to);
  ExpectOneView();
}

TEST_F(LimitSimTest, LimitersWithNoDirectLinkShareByRelay) {
  for (int a = 0; a < 6; ++a) {
    for (int b = 0; b < a; ++b) world_.Cut(a, b);
  }
  LoadTwo();
  ExpectOneView();
}

TEST_F(LimitSimTest, WithNoServerAViewLastsWhileItsMembersHearEachOther) {
  for (int server = 0; server < 3; ++server) {
    world_.Crash(Server(server));
    world_.Run(300ms);
  }
  world_.Run(30s);
  LoadTwo();
  ExpectOneView();
  world_.Isolate({3});
  ExpectSettled("panic 0 1 2 3 4 5", 1.0 / 6, 1.0 / 6);
  world_.Heal();
  ExpectOneView();
  world_.Crash(3);
  world_.Start(Server(2));
  ExpectSettled("0 1 2 4 5", 5.0 / 9, 5.0 / 18);
}

TEST_F(LimitSimTest, ALimiterThatReachesNoServerIsLeftOutAndKeepsItsSlice) {
  LoadTwo();
  for (int server = 0; server < 3; ++server) world_.Cut(5, Server(server));
  ExpectSettled("0 1 2 3 4 | panic 5", 5.0 / 6, 1.0 / 6);
}

TEST_F(LimitSimTest, ANewViewCausesNoDip) {
  world_.SetDemand(1, 3);
  world_.Run(2s);
  world_.StopCleanly(4);
  world_.Run(3s);
  EXPECT_EQ(world_.Views(), "0 1 2 3 5");
  EXPECT_LE(world_.TimeToSettle(5.0 / 6).value_or(1h), 100ms);
  world_.Start(4);
  for (int i = 0; i < 20; ++i) {
    world_.Run(100ms);
    EXPECT_GT(world_.Delivered(100ms), 0.8);
  }
  EXPECT_GT(world_.Delivered(500ms), 0.95);
}

TEST_F(LimitSimTest, ALimiterThatJoinsAgainInTheSameRunGetsANewView) {
  LoadTwo();
  const std::string view = world_.StatusOf(1).view();
  world_.Rejoin(3);
  world_.SetDemand(1, 2);
  world_.SetDemand(5, 4);
  ExpectSettled(kOneView, 1.0 / 3, 2.0 / 3);
  EXPECT_NE(world_.StatusOf(1).view(), view);
}

TEST(SlowLimitSimTest, PacketsThatComeAtRandomAreSeldomDropped) {
  World world({.limiters = 3, .limit = 100});
  world.SetAllDemand(0.5);
  world.Run(3s);
  world.Run(200s);
  EXPECT_LE(world.dropped(), 10);  // Of 10,000.
}

TEST(LimitSimOfTwoTest, ARestartedLimiterDoesNotUseWhatItHadLent) {
  World world({.limiters = 2, .servers = 1});
  world.SetDemand(0, 3);
  world.Run(3s);
  world.Isolate({1});
  world.Start(1);
  world.SetDemand(1, 3);
  world.Run(6s);
  EXPECT_LE(world.WorstTwoSeconds(), 1.05);
  EXPECT_NEAR(world.Delivered(2s), 1, 0.02);
}

class AvailableLimitSimTest : public LimitSimTest {
 protected:
  AvailableLimitSimTest() : LimitSimTest({.available = true}) { bounded_ = false; }
};

TEST_F(AvailableLimitSimTest, EachSideUsesTheWholeLimit) {
  LoadTwo();
  ExpectOneView();
  world_.Isolate({0, 1, Server(0)});
  ExpectSettled("0 1 | 2 3 4 5", 1, 1);
  world_.Heal();
  ExpectOneView();
  for (int server = 0; server < 3; ++server) world_.Crash(Server(server));
  world_.Isolate({0, 1});
  ExpectSettled("panic 0 1 2 3 4 5", 1.0 / 2, 1.0 / 4);
}

class FarLimitSimTest : public LimitSimTest {
 protected:
  FarLimitSimTest() : LimitSimTest({.latency = 60ms, .interval = 500ms}) {}
};

TEST_F(FarLimitSimTest, LongRoundTripsAndIntervalsWork) {
  LoadTwo();
  ExpectOneView();
}

void ExpectBoundedAndMended(const Setup& setup, Nanos time) {
  SCOPED_TRACE(fmt::format("{} limiters, seed {}", setup.limiters, setup.seed));
  World world(setup);
  RunMishaps(world, setup, time);
  world.Run(8s);
  EXPECT_LE(world.WorstTwoSeconds(), 1.05);
  EXPECT_NEAR(world.Delivered(1s), 1, 0.05);
  EXPECT_EQ(world.Views().find_first_of("|pm"), std::string::npos) << world.Views();
  EXPECT_LE(world.largest_datagram(), 1200);
}

TEST(RandomLimitSimTest, FewLimiters) {
  for (uint64_t seed = 1; seed <= 16; ++seed)
    ExpectBoundedAndMended({.limiters = 2 + static_cast<int>(seed % 7), .seed = seed}, 1min);
}

TEST(RandomLimitSimTest, AsManyAsInThePaper) {
  ExpectBoundedAndMended({.limiters = 182, .limit = 50'000}, 15s);
}

}  // namespace

}  // namespace beaver::limit_sim
