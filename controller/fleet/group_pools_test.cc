#include "controller/fleet/group_pools.h"

#include "common/model/services_file.h"
#include "tests/support/matchers.h"

namespace beaver::test {
namespace {

constexpr const char* kShardsAndTier = R"(groups:
  - name: all
    services:
      - {vip: 203.0.113.10, protocol: tcp, port: 1}
      - {vip: 203.0.113.10, protocol: tcp, port: 2, backends: [a]}
      - {vip: 203.0.113.10, protocol: udp, port: 2, backends: [a]}
      - {vip: 203.0.113.10, protocol: tcp, port: 3, backends: [b], backup: [c], health: [{kind: tcp}]}
    backends: [{name: a, address: 198.18.1.10}, {name: b, address: 198.18.1.11}, {name: c, address: 198.18.1.12}]
)";

class GroupPoolsTest : public testing::Test {
 protected:
  GroupPoolsTest() {
    pools_.SetConfig(config_, {});
    for (const char name : std::string("abc")) SetOwnCheck(name, "");
    Join("abc");
    Beat(10s, "abc");
  }

  static controller::Member MemberNamed(char name) {
    return {.name = {name}, .sends_heartbeats = true, .knows_service_pools = true};
  }

  void Join(const std::string& members, const std::string& awaited = "") {
    controller::Roster roster;
    for (const char name : std::string("abc")) {
      if (awaited.find(name) != std::string::npos) roster.awaited.insert({name});
      if (members.find(name) == std::string::npos) roster.absent.insert({name});
    }
    for (const char name : members) roster.backends.push_back(MemberNamed(name));
    pools_.SetRoster(roster);
  }

  void SetOwnCheck(char name, const std::string& failure) {
    (*beats_[name].mutable_services())["203.0.113.10:3/tcp"].set_failure(failure);
  }

  v1::GroupPlan Plan(v1::Role reader = v1::ROLE_SLB) const {
    v1::GroupPlan plan;
    *plan.mutable_services() = config_.services();
    for (const v1::Backend& backend : config_.backends())
      *plan.add_backends()->mutable_backend() = backend;
    for (const v1::Backend& backend : retiring_) *plan.add_backends()->mutable_backend() = backend;
    pools_.FillIn(plan, reader);
    return plan;
  }

  // The group's pool and then the services', with Serving, Draining, Out or '?' for each backend.
  std::string Beat(Nanos time, const std::string& beating) {
    for (const ControllerTime end = now_ + time; now_ < end; now_ += 500ms) {
      for (const char name : beating) pools_.OnHeartbeat(MemberNamed(name), beats_[name], now_);
      pools_.Poll(now_);
    }
    const auto letters = [](const auto& pool) {
      std::string text;
      for (const v1::BackendPlan& entry : pool.backends())
        text += entry.backend().name() + "?SDO"[entry.pool()];
      return text;
    };
    const v1::GroupPlan plan = Plan();
    std::string states = letters(plan);
    for (const v1::ServicePool& pool : plan.service_pools()) states += " " + letters(pool);
    return states;
  }

  v1::Group config_ = Must(ParseServices("s.yaml", kShardsAndTier)).groups(0);
  std::vector<v1::Backend> retiring_;
  controller::GroupPools pools_;
  ControllerTime now_{1h};
  std::map<char, v1::Heartbeat> beats_;
};

TEST_F(GroupPoolsTest, AnSlbThatKnowsOnlyTheGroupsPoolSeesNoShardsPort) {
  const v1::GroupPlan plan = Plan();
  ASSERT_EQ(plan.services_size(), 1);
  EXPECT_EQ(plan.services(0).port(), 1);
  ASSERT_EQ(plan.service_pools_size(), 2);
  EXPECT_EQ(plan.service_pools(0).services_size(), 2);
  EXPECT_EQ(Plan(v1::ROLE_BACKEND).services_size(), 4);
}

TEST_F(GroupPoolsTest, AShardThatFailsKeepsItsPort) {
  beats_['a'].set_failure("down");
  EXPECT_EQ(Beat(1s, "abc"), "aObScS aS bScD");
  Join("bc");
  EXPECT_THAT(Beat(1min, "bc"), testing::MatchesRegex("aObScS a[SO] bScD"));
}

TEST_F(GroupPoolsTest, ABackupServesOnlyWhileNoOtherCan) {
  SetOwnCheck('b', "down");
  EXPECT_EQ(Beat(1s, "abc"), "aSbScS aS bOcS");
  EXPECT_EQ(pools_.HealthOf("b"), "down");
  SetOwnCheck('c', "down");
  EXPECT_EQ(Beat(1s, "abc"), "aSbScS aS bScO");
  EXPECT_EQ(pools_.HealthOf("c"), "");
  SetOwnCheck('b', "");
  SetOwnCheck('c', "");
  EXPECT_EQ(Beat(1s, "abc"), "aSbScS aS bScD");

  Join("ac");  // Its agent may only be restarting.
  EXPECT_EQ(Beat(1s, "ac"), "aSbDcS aS bScD");
  EXPECT_EQ(Beat(10s, "ac"), "aSbOcS aS bOcS");
  Join("abc");
  EXPECT_EQ(Beat(10s, "abc"), "aSbScS aS bScD");
  config_.mutable_backends(1)->set_drained(true);
  pools_.SetConfig(config_, {});
  EXPECT_EQ(Beat(1s, "abc"), "aSbDcS aS bDcS");
}

TEST_F(GroupPoolsTest, AServicesChecksReplaceTheGroups) {
  beats_['b'].set_failure("down");
  EXPECT_EQ(Beat(1s, "abc"), "aSbOcS aS bScD");
}

TEST_F(GroupPoolsTest, ANewControllerLeavesABackupToTheSlbsUntilItKnowsOfTheOthers) {
  pools_ = {};
  pools_.SetConfig(config_, {});
  Join("ac", "b");
  EXPECT_EQ(Beat(2s, "ac"), "aSb?cS aS b?c?");
  Join("ac");
  EXPECT_EQ(Beat(6s, "ac"), "aSbOcS aS bOcS");
}

TEST_F(GroupPoolsTest, ABackendThatJoinsAServiceMustFirstPassItsChecks) {
  config_.mutable_services(3)->add_backends("a");
  beats_['a'].clear_services();
  pools_.SetConfig(config_, {});
  Join("abc");
  EXPECT_EQ(Beat(2s, "abc"), "aSbScS aS aObScD");
  SetOwnCheck('a', "");
  EXPECT_EQ(Beat(1s, "abc"), "aSbScS aS aSbScD");
}

TEST_F(GroupPoolsTest, ARemovedBackendKeepsOnlyTheFlowsOfItsOwnServices) {
  retiring_.push_back(config_.backends(2));
  retiring_[0].set_drained(true);
  config_.mutable_backends()->RemoveLast();
  config_.mutable_services(3)->clear_backup();
  pools_.SetConfig(config_, retiring_);
  EXPECT_EQ(Beat(1s, "abc"), "aSbScD aS bScD");
}

}  // namespace
}  // namespace beaver::test
