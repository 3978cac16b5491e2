// A backup goes on trying, and one that stops working is noticed.

#include <future>
#include <nlohmann/json.hpp>

#include "tests/e2e/file_service.h"

namespace beaver::test {
namespace {

using BackupWatchTest = FileServiceTest;

TEST_F(BackupWatchTest, RetriesGoOnAndTheFirstCauseIsKept) {
  StartFiles({.slbs = 1, .backends = 1});
  Hook("cut.backend0",
       "[ $(grep -c cut log.backend0) -gt 1 ] && echo later >&2 || echo earliest >&2; exit 1");
  const Output failed =
      Ctl({"snapshot", "--vip", kVip, "--tries", "3", "--timeout", "1m", "-o", "json"});
  EXPECT_THAT(nlohmann::json::parse(failed.out)["detail"].get<std::string>(),
              testing::ContainsRegex("later.*the first try.*earliest"));
  EXPECT_THAT(LogOf("controller"),
              testing::ContainsRegex("rejected web/[0-9]+ .record_failed.: backend0"));

  Unhook("cut.backend0");
  Must(lab().Stop("backend0", SIGKILL));
  auto patient = std::async(std::launch::async, [&] {
    return Ctl({"snapshot", "--vip", kVip, "--timeout", "2m"});
  });
  Await("over ten tries", [&] { return CtlJson({"list", "--all"})["snapshots"].size() > 15; });
  Must(lab().Start("backend0"));
  EXPECT_EQ(patient.get().exit_code, 0);
  EXPECT_THAT(LogOf("controller"), testing::ContainsRegex("stored web/[0-9]+, with"));
}

TEST_F(BackupWatchTest, TheRecorderThatOverrunsASharedHoldGetsTheBlame) {
  StartLab(
      {.slbs = 1,
       .backends = 1,
       .app = "none",
       .recorders =
           "  - {kind: command, name: a, cut: [\"true\"], collect: [echo]}\n"
           "  - {kind: command, name: slow, cut: [sleep, 60], collect: [echo], hold_timeout: 2s}\n"
           "  - {kind: command, name: z, cut: [\"true\"], collect: [echo]}\n"});
  EXPECT_THAT(OneRound().detail(), HasSubstr("could not record \"slow\": the cut command ran for"));
}

TEST_F(BackupWatchTest, SlbsThatComeAndGoAfterTheCutDoNotLoseTheRound) {
  StartFiles({.slbs = 2, .backends = 2});
  AwaitVerdict("accepted");
  Block("collect.backend1");
  auto round = std::async(std::launch::async, [&] { return Decided(); });
  AwaitBlocked();
  Must(lab().Stop("slb0", SIGKILL));
  Must(lab().Stop("slb1"));
  Await("the controller to notice", [&] { return Must(admin().GetStatus()).slbs().empty(); });
  auto start = std::async(std::launch::async, [&] { return lab().Start("slb0"); });
  Await("it to join", [&] { return Member("slb0").state() != v1::MEMBER_STATE_UNSPECIFIED; });
  Unhook("collect.backend1");
  const v1::Snapshot snapshot = round.get();
  ASSERT_EQ(VerdictOf(snapshot), "accepted") << snapshot.detail();
  EXPECT_EQ(Must(ReadFile(Export(snapshot.id()) / "backend1/file")), "first1");
  Must(start.get());
  EXPECT_EQ(AwaitVerdict("accepted").slbs_size(), 1);
}

TEST_F(BackupWatchTest, AFullStoreShowsAndThePeriodicSnapshotMakesRoom) {
  StartFiles({.slbs = 1, .backends = 1});
  Must(lab().Stop("controller"));
  const SmallDisk disk(FolderOf("controller") / "store", 20 << 20);
  Must(lab().Start("controller"));
  Reconnect();
  MustOn("client",
         {"sh", "-c", "head -c 4M /dev/urandom >" + (scratch_.path() / "backend0").native()});
  for (const char* number : {"1", "2", "3"}) Backup(fmt::format("auto-{}-{}", kVip, number));
  AwaitFinding("the store is full");
  EXPECT_THAT(On("controller", {"curl", "-s", "127.0.0.1:7430/healthz"}).out,
              HasSubstr("the store is full"));
  EXPECT_EQ(Metric("controller", "store_full"), 1);
  EXPECT_LT(Metric("controller", "store_free_bytes").value(), 5 << 20);
  EXPECT_GE(Metric("controller", R"(last_snapshot_age_seconds{group="web"})").value(), 0);

  MustOn("client", {kPeriodicSnapshot, kVip, "48", "--tries", "3"});
  const std::string list = Ctl({"list"}).out;
  EXPECT_THAT(list, AllOf(Not(HasSubstr(".10-1 ")), HasSubstr(".10-3 "),
                          testing::ContainsRegex(".10-2[0-9]+T")));
  Ctl({"delete", "web/latest"});
  Await("the store to be well", [&] { return Metric("controller", "store_full") == 0; });
  Must(lab().Stop("controller"));
}

TEST_F(BackupWatchTest, ANameCanBeReusedAndLatestIsTheNewest) {
  StartFiles({.slbs = 1, .backends = 1});
  const std::string first = Backup("nightly");
  Hook("cut.backend0", "exit 1");
  EXPECT_EQ(
      Ctl({"snapshot", "--vip", kVip, "--name", "nightly", "--replace", "--tries", "1"}).exit_code,
      3);
  EXPECT_EQ(CtlJson({"show", "web/latest"})["id"], first);
  Unhook("cut.backend0");
  MustOn("client", {"beaverctl", "snapshot", "--vip", kVip, "--name", "nightly", "--replace"});
  EXPECT_NE(CtlJson({"show", "nightly"})["id"], first);
  EXPECT_EQ(CtlJson({"show", "web/latest"})["name"], "nightly");
  EXPECT_EQ(CtlJson({"list"})["snapshots"].size(), 1);
}

// The pause is the test's subject: it outlasts the controller's patience with a silent client.
TEST_F(BackupWatchTest, ASlowReaderIsNotCutOff) {
  StartFiles({.slbs = 1, .backends = 1});
  MustOn("client",
         {"sh", "-c", "head -c 30M /dev/urandom >" + (scratch_.path() / "backend0").native()});
  Backup();
  const auto read_slowly = [&](const std::string& arguments) {
    return std::async(std::launch::async, [=, this] {
      return On("client",
                {"bash", "-o", "pipefail", "-c",
                 "beaverctl " + arguments + " | { head -c 100000; sleep 10; cat; } >/dev/null"});
    });
  };
  for (std::array readers = {read_slowly("export backup -"),
                             read_slowly("watch --group web --rate 500 --for 12s --state")};
       auto& reader : readers) {
    const Output output = reader.get();
    EXPECT_EQ(output.exit_code, 0) << output.err;
  }
}

}  // namespace
}  // namespace beaver::test
