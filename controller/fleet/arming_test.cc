#include "controller/fleet/fleet_fixture.h"
#include "controller/rounds/verdict_counts.h"
#include "controller/store/state_file.h"
#include "tests/support/temp_folder.h"

namespace beaver::test {
namespace {

class ArmingTest : public FleetTest {
 protected:
  ArmingTest() {
    with_redis_ = true;
    for (const char* name : {"web0", "web1"}) {
      Leave(name);
      Must(Join(name));
    }
  }

  std::string SendArmed(const std::string& name, const std::string& error = "") {
    v1::MemberUpdate update;
    update.mutable_armed()->set_group(1);
    update.mutable_armed()->set_sid(actors_.at(name).order.sid());
    if (!error.empty()) {
      v1::RecorderResult& failure = *update.mutable_armed()->add_failures();
      failure.set_name("redis");
      failure.set_error(error);
    }
    Must(fleet_->OnUpdate(actors_.at(name).session, update));
    return Advance(0ns);
  }

  v1::RecordedState RedisState(const std::string& name) {
    v1::RecordedState state;
    state.set_group(1);
    state.set_first(actors_.at(name).order.sid());
    state.set_last(state.first());
    state.mutable_result()->set_name("redis");
    return state;
  }

  bool WantsFile(const std::string& name) {
    return fleet_->WantsState(Incarnation(actors_.at(name).session.value()), RedisState(name));
  }

  void SendFile(const std::string& name) {
    fleet_->OnState(Incarnation(actors_.at(name).session.value()), RedisState(name),
                    Must(controller::StateFile::Create(folder_.path())));
    Advance(0ns);
  }

  TempFolder folder_;
};

TEST_F(ArmingTest, GoesByWhatARecorderDeclaresAndNotByItsKind) {
  declared_ = {.needs_arming = false};
  for (const char* name : {"web0", "web1"}) {
    Leave(name);
    Must(Join(name));
  }
  EXPECT_EQ(Request(), "INIT slb0 INIT slb1 ");
  for (const char* name : {"web0", "web1"}) SendState(name, "", "redis");
  EXPECT_EQ(Finish(), "accepted");
}

TEST_F(ArmingTest, IssuesTheIdOnlyOnceEveryBackendIsArmed) {
  EXPECT_EQ(Request(), "ARM web0 ARM web1 ");
  EXPECT_EQ(SendArmed("web0"), "");
  EXPECT_EQ(Advance(1s), "");
  EXPECT_EQ(SendArmed("web1"), "INIT slb0 INIT slb1 ");
  EXPECT_EQ(Finish(), "pending");
  Advance(5min);  // The state has a limit of its own.
  EXPECT_TRUE(WantsFile("web0"));
  for (const char* name : {"web0", "web1"}) SendFile(name);
  EXPECT_EQ(Verdict(), "accepted");
  EXPECT_EQ(Snapshot().window_ns(), 0);
  EXPECT_EQ(Nanos(Snapshot().collect_ns()), 5min);
}

TEST_F(ArmingTest, CancelsEveryOrderIfOneFailsOrIsNotAnswered) {
  Request();
  EXPECT_EQ(SendArmed("web1", "still running"), "CANCEL web0 CANCEL web1 ");
  EXPECT_EQ(Verdict(), "record_failed web1");
  Request();
  SendArmed("web0");
  EXPECT_EQ(Advance(5s), "CANCEL web0 CANCEL web1 ");
  EXPECT_EQ(Verdict(), "backend_missing web1");
}

TEST_F(ArmingTest, AWatchsLateAnswerIsNotTakenForASnapshots) {
  v1::WatchRequest watch;
  watch.mutable_recorders()->add_names("redis");
  controller::Request request = Must(controller::Request::From(watch, now_));
  request.mode = mode_;
  request.on_end = [](const Status&) {};
  Must(Must(fleet_->FindGroup("", "web"))->Submit(std::move(request)));
  EXPECT_EQ(Advance(0ns), "ARM web0 ARM web1 ");
  const v1::Order watchs = actors_.at("web0").order;
  Request();
  const v1::Order snapshots = std::exchange(actors_.at("web0").order, watchs);
  SendArmed("web1");
  EXPECT_EQ(SendArmed("web0"), "");
  actors_.at("web0").order = snapshots;
  EXPECT_EQ(SendArmed("web0"), "INIT slb0 INIT slb1 ");
}

TEST_F(ArmingTest, AStateWithNoFileIsAFailure) {
  Request();
  for (const char* name : {"web0", "web1"}) SendArmed(name);
  Finish();
  SendFile("web0");
  SendState("web1", "", "redis");
  EXPECT_EQ(Verdict(), "record_failed web1");
  EXPECT_THAT(Snapshot().detail(), HasSubstr("its file did not arrive"));
}

TEST_F(ArmingTest, ArmsOnlyWhatIsChosen) {
  recorders_ = "kernel";
  EXPECT_EQ(Request(), "INIT slb0 INIT slb1 ");
  EXPECT_EQ(Finish(), "accepted");
  recorders_ = "rediss";
  Request();
  EXPECT_EQ(Verdict(), "no backend has a recorder \"rediss\"; they have: kernel, redis");
}

TEST_F(ArmingTest, DeclinesTheFilesOfALostRound) {
  Request();
  for (const char* name : {"web0", "web1"}) SendArmed(name);
  Advance(1ms);
  Finish();
  for (const char* name : {"web0", "web1"}) EXPECT_FALSE(WantsFile(name));
  Advance(0ns);
  EXPECT_THAT(Verdict(), HasSubstr("window_exceeded"));
}

TEST_F(FleetTest, AfterAWatchWithNoRecorderBackendsConfirmBeforeTheNextInit) {
  v1::WatchRequest watch;
  watch.mutable_recorders();
  controller::Request request = Must(controller::Request::From(watch, now_));
  request.mode = mode_;
  request.on_end = [](const Status&) {};
  Must(Must(fleet_->FindGroup("", "web"))->Submit(std::move(request)));
  EXPECT_EQ(Advance(0ns), "CANCEL web0 CANCEL web1 ");
  EXPECT_TRUE(actors_.at("web0").order.without_kernel());
  EXPECT_THAT(Request(), Not(HasSubstr("INIT")));
  EXPECT_FALSE(actors_.at("web0").order.without_kernel());
}

TEST(VerdictsTest, ARejectionWithNoReasonIsStillOne) {
  const SnapshotId id(7);
  const controller::JudgedRun verdicts({std::make_shared<controller::Participants>(), {id, id}},
                                       controller::Rejection());
  controller::VerdictCounts counts;
  EXPECT_EQ(counts.Add(verdicts), id);
  EXPECT_EQ(counts.accepted, 0);
  EXPECT_FALSE(verdicts.Accepts(id));
}

}  // namespace
}  // namespace beaver::test
