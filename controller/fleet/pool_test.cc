#include "controller/fleet/pool.h"

#include "tests/support/matchers.h"

namespace beaver::test {
namespace {

// Three backends, a, b and c, with the default heartbeat.
class PoolTest : public testing::Test {
 protected:
  PoolTest() {
    for (const char* name : {"a", "b", "c"}) {
      v1::Backend& backend = *config_.add_backends();
      backend.set_name(name);
      backend.set_weight(2);
    }
    pool_.SetConfig(config_);
    Connect("abc");
    Run(10s, "abc");
  }

  void Connect(std::string_view members, std::string_view awaited = "") {
    controller::Roster roster;
    for (const std::string name : {"a", "b", "c"}) {
      if (awaited.find(name) != std::string::npos) roster.awaited.insert(name);
      if (members.find(name) == std::string::npos) {
        roster.absent.insert(name);
      } else {
        roster.backends.push_back({.name = name, .sends_heartbeats = true});
      }
    }
    pool_.SetRoster(roster);
  }

  // These beat meanwhile, out of step with each other. Returns a letter for each backend: Serving,
  // Draining, Out, or '?'.
  std::string Run(Nanos time, std::string_view beating) {
    for (const ControllerTime end = now_ + time; now_ < end; now_ += 100ms) {
      for (const char name : beating) {
        if (now_.time_since_epoch() / 100ms % 5 == (name - 'a') * 2)
          pool_.OnHeartbeat({name}, checks_[name], now_);
      }
      revision_ += pool_.Poll(now_) ? 1 : 0;
    }
    const v1::GroupPlan plan = Plan();
    std::string states;
    for (const v1::BackendPlan& entry : plan.backends()) {
      states += "?SDO"[entry.pool()];
      EXPECT_EQ(entry.backend().weight(), entry.pool() <= v1::POOL_STATE_SERVING ? 2 : 0);
    }
    return states;
  }

  v1::GroupPlan Plan() const {
    v1::GroupPlan plan;
    for (const v1::Backend& backend : config_.backends())
      *plan.add_backends()->mutable_backend() = backend;
    pool_.FillIn(plan, true);
    return plan;
  }

  void SetDrained(int index, bool drained) {
    config_.mutable_backends(index)->set_drained(drained);
    pool_.SetConfig(config_);
  }

  v1::Group config_;
  controller::Pool pool_;
  uint64_t revision_ = 0;
  ControllerTime now_{1h};
  std::map<char, v1::Heartbeat> checks_;
};

TEST_F(PoolTest, ASilentBackendFallsWithinThreeSecondsAndMustRise) {
  EXPECT_EQ(Run(1900ms, "ab"), "SSS");
  EXPECT_EQ(Run(700ms, "ab"), "SSO");
  EXPECT_EQ(Run(500ms, "abc"), "SSO");
  EXPECT_EQ(Run(500ms, "abc"), "SSS");
}

TEST_F(PoolTest, ARestartingAgentKeepsItsFlows) {
  Connect("ab");
  EXPECT_EQ(Run(1500ms, "ab"), "SSD");
  Connect("abc");
  checks_['c'].set_undecided(true);
  pool_.OnHeartbeat("c", checks_['c'], now_);
  EXPECT_EQ(Run(5s, "abc"), "SSD");
  checks_.clear();
  EXPECT_EQ(Run(500ms, "abc"), "SSS");
  Connect("ab");
  EXPECT_EQ(Run(2600ms, "ab"), "SSO");
}

TEST_F(PoolTest, HealthNeverUndoesADrain) {
  SetDrained(0, true);
  EXPECT_EQ(Run(100ms, "abc"), "DSS");
  checks_['a'].set_failure("status 500");
  EXPECT_EQ(Run(500ms, "abc"), "OSS");
  checks_.clear();
  EXPECT_EQ(Run(500ms, "abc"), "DSS");
  checks_['a'].set_failure("status 500");
  SetDrained(0, false);
  EXPECT_EQ(Run(500ms, "abc"), "OSS");
}

TEST_F(PoolTest, IfAllFailTheirChecksThoseNotDrainedServe) {
  SetDrained(0, true);
  checks_['b'].set_failure("status 500");
  EXPECT_EQ(Run(500ms, "abc"), "DOS");
  checks_['c'] = checks_['b'];
  EXPECT_EQ(Run(500ms, "abc"), "DSS");
  checks_.erase('b');
  EXPECT_EQ(Run(500ms, "abc"), "DSO");
}

TEST_F(PoolTest, LosingSightOfAllChangesNothing) {
  const uint64_t revision = revision_;
  Run(3s, "");
  Connect("");
  EXPECT_EQ(Run(1h, ""), "SSS");
  EXPECT_EQ(revision_, revision);
  // When one is heard again, the others have a while to follow.
  Connect("a");
  EXPECT_EQ(Run(4s, "a"), "SSS");
  Connect("ab");
  EXPECT_EQ(Run(2s, "ab"), "SSO");
}

TEST_F(PoolTest, OneThatHasBeenHeardAgainGetsNoMoreGrace) {
  Run(1min, "");
  Run(500ms, "abc");
  EXPECT_EQ(Run(2600ms, "ab"), "SSO");
}

TEST_F(PoolTest, APausedControllerBlamesNobody) {
  now_ += 1min;
  EXPECT_EQ(Run(100ms, "abc"), "SSS");
}

TEST_F(PoolTest, AllAgentsMayRestartAtOnce) {
  Connect("");
  EXPECT_EQ(Run(1min, ""), "SSS");
}

TEST_F(PoolTest, ANewControllerThatHearsNobodyLeavesItToTheSlbs) {
  pool_ = {};
  pool_.SetConfig(config_);
  Connect("", "abc");
  Run(5s, "");
  Connect("");
  EXPECT_EQ(Run(1min, ""), "???");
  Connect("ab");
  EXPECT_EQ(Run(6s, "ab"), "SSO");
  EXPECT_THAT(Plan().earlier_pools(), IsEmpty());
}

TEST_F(PoolTest, TellsOfEarlierPoolsAsDifferences) {
  SetDrained(0, true);
  Run(100ms, "abc");
  SetDrained(0, false);
  SetDrained(1, true);
  Run(100ms, "abc");
  const v1::GroupPlan plan = Plan();
  ASSERT_EQ(plan.earlier_pools_size(), 2);
  EXPECT_THAT(plan.earlier_pools(0).weights(), ElementsAre(testing::Pair("b", 2)));
  EXPECT_THAT(plan.earlier_pools(1).weights(),
              testing::UnorderedElementsAre(testing::Pair("a", 0), testing::Pair("b", 2)));
}

TEST_F(PoolTest, AFailingBackendKeepsItsConnectionsOnlyWhileItIsHeard) {
  checks_['a'].set_failure("status 500");
  EXPECT_EQ(Run(5s, "abc"), "OSS");
  EXPECT_TRUE(Plan().backends(0).keeps_connections());
  EXPECT_EQ(Run(3s, "bc"), "OSS");
  EXPECT_FALSE(Plan().backends(0).keeps_connections());
}

TEST_F(PoolTest, ASlowStartFollowsADrainOrAFailureButNoRestartOfTheAgent) {
  config_.set_slow_start_ns(Nanos(10s).count());
  SetDrained(0, true);
  Run(1s, "abc");
  SetDrained(0, false);
  const auto held_back_after = [&](Nanos time) {
    Run(time, "abc");
    return Plan().backends(0).held_back_percent();
  };
  EXPECT_EQ(held_back_after(500ms), 95);
  EXPECT_EQ(held_back_after(5s), 45);
  EXPECT_EQ(held_back_after(5s), 0);

  Connect("bc");
  EXPECT_EQ(Run(1s, "bc"), "DSS");
  Connect("abc");
  EXPECT_EQ(held_back_after(500ms), 0);

  checks_['a'].set_failure("status 500");
  Run(1s, "abc");
  checks_.clear();
  EXPECT_EQ(held_back_after(500ms), 95);
}

}  // namespace
}  // namespace beaver::test
