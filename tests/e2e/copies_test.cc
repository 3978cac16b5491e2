// Snapshots and the configuration outlast any controller, and etcd's data.

#include <nlohmann/json.hpp>

#include "tests/e2e/lab_fixture.h"

namespace beaver::test {
namespace {

class CopiesTest : public LabTest {
 protected:
  void StartThree(int backends = 1) {
    StartLab(Roomy({.controllers = 3,
                    .slbs = 1,
                    .backends = backends,
                    .app = "none",
                    .recorders = "  - {kind: command, name: c, cut: [\"true\"], collect: [echo, "
                                 "state], hold_timeout: 1m}\n"}));
  }

  v1::Snapshot Named(const std::string& name) const {
    v1::TakeSnapshotRequest request = Request();
    request.set_name(name);
    return AwaitVerdict("accepted", request);
  }

  static std::string WithoutCopy(const v1::Snapshot& snapshot) {
    std::set<std::string> rest = {"controller0", "controller1", "controller2"};
    for (const std::string& holder : snapshot.stored_on()) rest.erase(holder);
    return *rest.begin();
  }

  void WipeEtcd() const {
    Must(lab().Stop("etcd", SIGKILL));
    ASSERT_GT(std::filesystem::remove_all(FolderOf("etcd") / "data"), 0);
    Must(lab().Start("etcd"));
  }
};

TEST_F(CopiesTest, ASnapshotIsOnTwoControllersAndOneOutOfReachIsNeverAbsent) {
  StartThree();
  const v1::Snapshot snapshot = Named("nightly");
  ASSERT_EQ(snapshot.stored_on_size(), 2);
  Must(lab().Stop(snapshot.stored_on(0), SIGKILL));
  EXPECT_TRUE(std::filesystem::exists(Export("nightly") / "backend0/c"));
  Must(lab().Start(snapshot.stored_on(0)));
  Await("three controllers", [&] { return Must(admin().GetStatus()).controllers_size() == 3; });

  const v1::Snapshot weekly = Named("weekly");
  for (const std::string& holder : weekly.stored_on()) Freeze(DaemonOf(holder));
  const std::string third = WithoutCopy(weekly);
  const auto ask = [&](const Command& arguments) { return Ctl(Via(third, arguments)); };
  Await("it to lead", [&] { return Metric(third, "controller_leader") == 1; });
  EXPECT_THAT(ask({"list"}).out, testing::ContainsRegex("OUT OF REACH.*weekly"));
  EXPECT_THAT(ask({"show", "web/latest"}).err, HasSubstr(weekly.id() + " is stored only on"));
  EXPECT_THAT(ask({"snapshot", "--vip", kVip, "--name", "weekly"}).err,
              HasSubstr("is already named"));
  EXPECT_EQ(ask({"delete", "weekly"}).err, "");
  for (const std::string& holder : weekly.stored_on()) DaemonOf(holder).Signal(SIGCONT);
  for (const std::string& holder : weekly.stored_on())
    Await("the deletion", [&] {
      return Ctl(Via(holder, {"show", weekly.id()})).err.find("there is no") != std::string::npos;
    });
}

TEST_F(CopiesTest, StatedCopiesAreMadeOrTheSnapshotFails) {
  StartLab(Roomy({.controllers = 2, .slbs = 1, .backends = 1, .app = "none"}));
  Must(lab().Stop("controller1"));
  EXPECT_THAT(AwaitVerdict("accepted").warnings(), ElementsAre(HasSubstr("on controller0 only")));
  EditSettings("controller0", "store:", "copies: 2\nstore:");
  Await("a refusal", [&] {
    return Ctl({"snapshot", "--vip", kVip}).err.find("not on 2 controllers") != std::string::npos;
  });
  AwaitFinding("no other controller is up");
  EXPECT_THAT(Ctl({"snapshot", "--vip", kVip, "--name", "n", "--replace"}).err,
              HasSubstr("replaces nothing"));
  EXPECT_EQ(On("client", {kPeriodicSnapshot, kVip, "1"}).exit_code, 1);
  Must(lab().Start("controller1"));
  Await("the copy", [&] { return CtlJson({"list"})["snapshots"][0]["stored_on"].size() == 2; });
}

TEST_F(CopiesTest, AnEtcdThatHasLostItsDataUndoesNoChange) {
  StartLab(Roomy({.controllers = 3, .slbs = 1, .backends = 2, .app = "none"}));
  EditConfig("weight: 1}", "weight: 7}");
  const uint64_t before = AwaitVerdict("accepted").sid();
  Must(lab().Stop(Leader(), SIGKILL));
  WipeEtcd();
  EXPECT_GT(AwaitVerdict("accepted").sid(), before);
  EXPECT_EQ(Member("backend0").weight(), 7);
}

TEST_F(CopiesTest, WithoutEtcdsDataNoSnapshotIsCalledAbsentAndNoDeletedOneComesBack) {
  StartThree();
  const std::string deleted = Named("deleted").id();
  const v1::Snapshot kept = Named("kept");
  const std::string third = WithoutCopy(kept);
  const auto ask = [&](const Command& arguments) { return Ctl(Via(third, arguments)); };
  Await("the third to hear", [&] {
    return ReadFile(FolderOf(third) / "store/peers").value_or("").find("kept") != std::string::npos;
  });
  for (const std::string& holder : kept.stored_on()) Must(lab().Stop(holder, SIGKILL));
  EXPECT_EQ(ask({"delete", "deleted"}).err, "");

  Must(lab().Stop("etcd", SIGKILL));
  Must(lab().Restart(third));
  EXPECT_THAT(ask({"list"}).out,
              AllOf(testing::ContainsRegex("OUT OF REACH.*kept"), Not(HasSubstr("deleted"))));
  EXPECT_THAT(ask({"show", "web/latest"}).err, HasSubstr("may be on"));
  EXPECT_THAT(ask({"delete", "kept"}).err, HasSubstr("cannot be told"));
  WipeEtcd();
  Await("it to be sure again", [&] {
    return ask({"show", "web/latest"}).err.find(kept.id() + " is stored only on") !=
           std::string::npos;
  });

  for (const std::string& holder : kept.stored_on()) Must(lab().Start(holder));
  for (const std::string& holder : kept.stored_on())
    Await("the deletion", [&] {
      return Ctl(Via(holder, {"show", deleted})).err.find("there is no") != std::string::npos;
    });
  EXPECT_EQ(CtlJson({"list"})["snapshots"].size(), 1);
}

TEST_F(CopiesTest, ADamagedCopyIsPassedOverAndAnImportAfterItsDeletionLasts) {
  StartThree();
  const v1::Snapshot snapshot = Named("nightly");
  const std::string& standby = snapshot.stored_on(1);
  Must(
      WriteFile(*std::filesystem::directory_iterator(FolderOf(standby) / "store/states"), "noise"));
  const Path out = scratch_.path() / "out";
  EXPECT_EQ(Ctl(Via(standby, {"export", "nightly", out})).err, "");
  AwaitFinding(fmt::format("the copy of {} on {} is damaged", snapshot.id(), standby));
  MustOn("client", {"beaverctl", "delete", "nightly"});
  const nlohmann::json imported = CtlJson({"import", out});
  EXPECT_NE(imported["id"], snapshot.id());
  EXPECT_EQ(imported["stored_on"].size(), 2);
  Await("the finding to go",
        [&] { return Ctl({"doctor"}).out.find("damaged") == std::string::npos; });
  EXPECT_EQ(CtlJson({"list"})["snapshots"][0]["stored_on"].size(), 2);
}

TEST_F(CopiesTest, ChangesThatAControllerHadMissedAreKeptAsideAndReported) {
  StartThree(2);
  Must(lab().Stop("controller2"));
  EditConfig("weight: 1}", "weight: 7}");
  for (const char* host : {"controller0", "controller1"}) Must(lab().Stop(host));
  WipeEtcd();
  Must(lab().Start("controller2"));
  Await("a change", [&] { return Ctl({"backend", "drain", "backend1"}).exit_code == 0; });
  Must(lab().Start("controller0"));
  AwaitFinding("had missed earlier changes");
  EXPECT_THAT(Must(ReadFile(FolderOf("controller0") / "store/lost-services.yaml")),
              HasSubstr("weight: 7"));
}

}  // namespace
}  // namespace beaver::test
