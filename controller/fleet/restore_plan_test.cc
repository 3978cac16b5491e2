#include "controller/fleet/restore_plan.h"

#include "controller/fleet/fleet_fixture.h"

namespace beaver::test {
namespace {

class RestorePlanTest : public FleetTest {
 protected:
  RestorePlanTest() {
    with_redis_ = knows_fences_ = true;
    declared_ = {.needs_arming = true, .can_restore = true};
    for (const char* name : {"web0", "web1"}) {
      Rejoin(name);
      v1::BackendResult& backend = *snapshot_.add_backends();
      backend.set_name(name);
      backend.add_recorders()->mutable_traffic();
      v1::RecorderResult& state = *backend.add_recorders();
      state.set_name("redis");
      state.set_kind(v1::RECORDER_KIND_COMMAND);
      state.set_sha256("hash");
    }
    snapshot_.set_id("web/7");
    snapshot_.set_verdict(v1::VERDICT_ACCEPTED);
  }

  void Rejoin(const std::string& name) {
    Leave(name);
    Must(Join(name));
  }

  const controller::Group& Web() { return *Must(fleet_->FindGroup("", "web")); }
  StatusOr<controller::RestorePlan> Make() {
    return controller::RestorePlan::Make(snapshot_, request_, Web());
  }

  // As "source>target ", or the error.
  std::string Moves() {
    const auto plan = Make();
    if (!plan.ok()) return Message(plan.status());
    std::string moves;
    for (const auto& item : plan->report.items())
      moves += item.source() + ">" + item.backend() + " ";
    return moves;
  }

  v1::Snapshot snapshot_;
  v1::RestoreRequest request_;
};

TEST_F(RestorePlanTest, EachStateGoesToOneBackend) {
  EXPECT_EQ(Moves(), "web0>web0 web1>web1 ");
  auto& map = *request_.mutable_map();
  map["web0"] = "web1";
  EXPECT_THAT(Moves(), HasSubstr("web1 would get the states of both web0 and web1"));
  map["web1"] = "web0";
  EXPECT_EQ(Moves(), "web0>web1 web1>web0 ");
  map["web1"] = "db0";
  EXPECT_THAT(Moves(), HasSubstr("group \"web\" has no backend \"db0\""));
  map["web9"] = "web0";
  EXPECT_THAT(Moves(), HasSubstr("web/7 has no such backend"));
}

TEST_F(RestorePlanTest, TheStateOfABackendThatHasGoneIsLeftOutOnlyIfThatIsAllowed) {
  v1::BackendResult& gone = *snapshot_.add_backends();
  gone = snapshot_.backends(0);
  gone.set_name("web2");
  EXPECT_THAT(Moves(), HasSubstr("--allow-partial"));
  request_.set_allow_partial(true);
  EXPECT_EQ(Moves(), "web0>web0 web1>web1 ");
  EXPECT_THAT(Must(Make()).report.notes(), testing::ElementsAre(HasSubstr("web2 is left out")));
}

TEST_F(RestorePlanTest, AMixOfOldAndNewMustBeAskedFor) {
  snapshot_.mutable_backends(1)->mutable_recorders()->RemoveLast();
  EXPECT_THAT(Moves(), AllOf(HasSubstr("no state for web1/redis"), HasSubstr("--allow-partial")));
  request_.set_allow_partial(true);
  EXPECT_EQ(Moves(), "web0>web0 ");
  EXPECT_THAT(Must(Make()).report.notes(), ElementsAre(HasSubstr("web1/redis")));
  snapshot_.mutable_backends(0)->mutable_recorders()->RemoveLast();
  EXPECT_THAT(Moves(), HasSubstr("nothing to restore"));
}

TEST_F(RestorePlanTest, ASnapshotThatIsNotWholeIsRefused) {
  snapshot_.add_left_out("web2");
  EXPECT_THAT(Moves(), HasSubstr("was taken without web2"));
  snapshot_.set_verdict(v1::VERDICT_REJECTED);
  EXPECT_THAT(Moves(), HasSubstr("was rejected"));
}

TEST_F(RestorePlanTest, EveryAgentMustBeThereAndAllowIt) {
  declared_->can_restore = false;
  Rejoin("web1");
  EXPECT_THAT(Moves(), HasSubstr("web1 does not allow its recorder \"redis\""));
  knows_fences_ = false;
  Rejoin("web1");
  EXPECT_THAT(Moves(), HasSubstr("the agent on web1 is too old"));
  Leave("web1");
  EXPECT_THAT(Moves(), HasSubstr("web1 cannot be fenced"));
}

TEST_F(RestorePlanTest, ItNoLongerHoldsOnceAnAgentHasRestarted) {
  const controller::RestorePlan plan = Must(Make());
  Rejoin("slb0");
  EXPECT_EQ(ErrorOf(plan.CheckStillHolds(Web())), "(no error)");
  Rejoin("web1");
  EXPECT_EQ(ErrorOf(plan.CheckStillHolds(Web())), "web1 left the membership midway");
}

TEST_F(RestorePlanTest, AFenceNeedsEveryMembersWordAndStopsSnapshots) {
  actors_.at("web1").confirms = false;
  services_.mutable_groups(0)->mutable_fence()->set_stage(v1::FENCE_STAGE_CLOSED);
  Must(fleet_->Configure(services_));
  EXPECT_NE(Web().FindLateMember(), "");
  Advance(0ns);
  EXPECT_EQ(Web().FindLateMember(), "web1");
  EXPECT_EQ(actors_.at("web1").assignment->groups(0).fence(), v1::FENCE_STAGE_CLOSED);
  Confirm(actors_.at("web1"));
  EXPECT_EQ(Web().FindLateMember(), "");
  Request();
  EXPECT_THAT(Verdict(), HasSubstr("is fenced"));
}

}  // namespace
}  // namespace beaver::test
