#include <nlohmann/json.hpp>

#include "tests/e2e/file_service.h"
#include "tests/e2e/sockets.h"
#include "tests/support/packets.h"

namespace beaver::test {
namespace {

class RestoreTest : public FileServiceTest {
 protected:
  void StartWithBackup(const lab::Spec& spec = {.slbs = 1, .backends = 2}) {
    StartFiles(spec);
    Backup();
    SetStates("later");
  }

  Output Restore(Command more = {}) const {
    more.insert(more.begin(), {"restore", "backup", "--yes"});
    return Ctl(more);
  }

  lab::Process BeginRestore(const std::string& blocked) {
    Block(blocked);
    const lab::Process command = Background("client", {"beaverctl", "restore", "backup", "--yes"});
    blocked_ = AwaitBlocked();
    return command;
  }

  bool Reaches(const std::string& from, const std::string& address,
               const char* limit = "20") const {
    return On(from, {"curl", "-s", "--max-time", limit, "http://" + address}).exit_code == 0;
  }

  void ExpectFencedFor(const std::string& reason) {
    Await("status to say " + reason,
          [&] { return Ctl({"status"}).out.find(reason) != std::string::npos; });
    EXPECT_EQ(On("client", {"curl", "-s", kVip}).exit_code, 7);  // Refused.
    EXPECT_THAT(Ctl({"snapshot", "--group", "web"}).err, HasSubstr("is fenced"));
    EXPECT_THAT(Ctl({"doctor"}).out, HasSubstr("problem: fence"));
  }

  void ExpectToFinish() {
    const Output output = Restore();
    EXPECT_EQ(output.exit_code, 0) << output.err;
    EXPECT_EQ(States(), "first0 first1");
    EXPECT_EQ(Fetch(20).size(), 2);
  }

  lab::Process blocked_;
};

TEST_F(RestoreTest, AsksSavesThePresentAndCanBeUndone) {
  StartWithBackup();
  EXPECT_THAT(Ctl({"restore", "backup", "--dry-run"}).out,
              testing::ContainsRegex("backend1 +file +6 B.*nothing was changed"));
  EXPECT_THAT(On("client", {"beaverctl", "restore", "backup"}, "n\n").err,
              HasSubstr("the answer was not yes"));
  EXPECT_EQ(States(), "later0 later1");
  EXPECT_EQ(Must(admin().ListSnapshots({})).snapshots_size(), 1);

  const Output done = On("client",
                         {"beaverctl", "restore", "backup", "--map", "backend0=backend1", "--map",
                          "backend1=backend0", "-o", "json"},
                         "y\n");
  ASSERT_EQ(done.exit_code, 0) << done.err;
  EXPECT_EQ(States(), "first1 first0");
  EXPECT_EQ(CtlJson({"restore", nlohmann::json::parse(done.out)["previous"], "--yes",
                     "--no-snapshot"})["previous"],
            "");
  EXPECT_EQ(States(), "later0 later1");
  AwaitVerdict("accepted");
}

TEST_F(RestoreTest, NoClientOrPeerGetsInUntilAllAreLoaded) {
  StartWithBackup();
  const UniqueFd idle = Connected(OpenSocket(lab(), "client", SOCK_STREAM), {Ip(kVip), 80});
  SendText(idle, "GET / HTTP/1.1\r\nHost: lab\r\n\r\n");
  ReceiveOnce(idle);
  Block("confirm_restore.backend0");
  const lab::Process command = BeginRestore("restore.backend1");
  std::array<char, 8> byte{};
  EXPECT_EQ(recv(idle.get(), byte.data(), byte.size(), 0), -1);
  EXPECT_EQ(errno, ECONNRESET);
  EXPECT_FALSE(Reaches("client", kVip));
  for (const char* from : {"client", "backend0"})
    EXPECT_FALSE(Reaches(from, "198.18.1.11", "0.3")) << from;
  Await("the drops to be counted", [&] { return Counter("backend1", "drop_fenced") >= 2; });
  EXPECT_THAT(Ctl({"status"}).out, HasSubstr("is running"));
  EXPECT_THAT(Ctl({"unfence"}).err, HasSubstr("a restore of group \"web\" is running"));

  Unhook("restore.backend1");
  AwaitBlocked();
  EXPECT_TRUE(Reaches("backend0", "198.18.1.11"));
  EXPECT_TRUE(Reaches("backend0", kVip));
  EXPECT_FALSE(Reaches("client", kVip));
  Unhook("confirm_restore.backend0");
  Await("the restore to end", [&] { return !command.Alive(); });
  EXPECT_TRUE(Reaches("client", kVip));
}

TEST_F(RestoreTest, WhatTheChecksFindChangesNothing) {
  StartWithBackup();
  Hook("check_restore.backend1", "echo no room; exit 1");
  EXPECT_THAT(Restore().err,
              HasSubstr("backend1: file: the check_restore command exited with 1: no room"));
  Unhook("check_restore.backend1");
  Hook("collect.backend0", "exit 1");
  EXPECT_THAT(Restore().err,
              AllOf(HasSubstr("the present state could not be saved"), HasSubstr("--no-snapshot")));
  for (const auto& file :
       std::filesystem::directory_iterator(FolderOf("controller") / "store/states"))
    Must(WriteFile(file, Must(Compress("forged"))));
  EXPECT_THAT(Restore().err, HasSubstr("the state is damaged"));
  EditSettings("backend1", "restore: true", "restore: false");
  EXPECT_THAT(Restore().err, HasSubstr("backend1 does not allow"));
  EXPECT_EQ(States(), "later0 later1");
  EXPECT_TRUE(Reaches("client", kVip));
}

TEST_F(RestoreTest, AFailureKeepsTheFenceThroughChangesAndRestarts) {
  StartWithBackup();
  Hook("restore.backend1", "echo disk on fire >&2; exit 4");
  EXPECT_THAT(Restore().err, HasSubstr("exited with 4: disk on fire. Group \"web\" stays fenced"));
  ASSERT_EQ(Ctl({"backend", "drain", "backend0"}).exit_code, 0);
  ASSERT_EQ(Ctl({"backend", "enable", "backend0"}).exit_code, 0);
  EXPECT_THAT(On("client", {"beaverctl", "apply", "-f", "-"}, "groups: []").err,
              HasSubstr("is fenced, so it must stay"));
  for (const char* host : {"controller", "slb0", "backend0"}) Must(lab().Restart(host, SIGKILL));
  ExpectFencedFor("disk on fire");
  EXPECT_THAT(Ctl({"unfence"}).out, HasSubstr("a mix of old and new"));
  Await("traffic", [&] { return Reaches("client", kVip); });
  EXPECT_EQ(States(), "first0 later1");
  EXPECT_EQ(Ctl({"unfence"}).out, "No changes.\n");
}

TEST_F(RestoreTest, BackendsKeepAFenceThatTheControllerHasLost) {
  StartWithBackup();
  Hook("restore.backend1", "exit 1");
  ASSERT_THAT(Restore().err, HasSubstr("stays fenced"));
  Must(lab().Stop("controller", SIGKILL));
  std::filesystem::remove_all(FolderOf("controller") / "store");
  Must(lab().Start("controller"));
  Must(lab().Restart("backend0", SIGKILL));
  Await("doctor to name both", [&] {
    const std::string said = Ctl({"doctor"}).out;
    return said.find("no record of") != std::string::npos &&
           said.find("backend0, backend1") != std::string::npos;
  });
  EXPECT_FALSE(Reaches("client", kVip, "0.3"));
  MustOn("client", {"beaverctl", "unfence", "--group", "web"});
  Await("traffic", [&] { return Reaches("client", kVip, "1"); });
}

TEST_F(RestoreTest, TheFenceWaitsForHealthAndAServiceThatIsDownNeedsNoSaving) {
  StartWithBackup();
  Must(lab().StopApp("backend1"));
  Hook("cut.backend1", "exit 1");
  EXPECT_THAT(Restore({"--health-timeout", "2s"}).err, HasSubstr("backend1 is not healthy"));
  EXPECT_EQ(States(), "first0 first1");
  Must(lab().StartApp("backend1"));
  ExpectToFinish();
}

TEST_F(RestoreTest, TheSameCommandFinishesWhateverWasKilled) {
  StartWithBackup();
  BeginRestore("restore.backend1").Signal(SIGKILL);
  ExpectFencedFor("the command was interrupted");
  Await("its command to be ended", [&] { return !blocked_.Alive(); });

  BeginRestore("restore.backend1");
  Must(lab().Restart("backend1", SIGKILL));
  EXPECT_FALSE(blocked_.Alive());
  ExpectFencedFor("backend1 left the membership midway");

  BeginRestore("restore.backend1");
  Must(lab().Restart("controller", SIGKILL));
  ExpectFencedFor("the controller stopped");
  Unhook("restore.backend1");
  ExpectToFinish();
}

TEST_F(RestoreTest, ANewLeaderFinishesWithASnapshotThatAnotherHolds) {
  StartWithBackup({.controllers = 2, .slbs = 1, .backends = 2});
  const v1::FleetStatus fleet = Must(admin().GetStatus());
  const std::string leader =
      std::ranges::find(fleet.controllers(), true, &v1::ControllerStatus::leader)->name();
  BeginRestore("restore.backend1");
  Must(lab().Stop(leader, SIGKILL));
  ExpectFencedFor("did not finish");
  Must(lab().Start(leader));
  Unhook("restore.backend1");
  ExpectToFinish();
  EXPECT_THAT(
      MustOn("client", {"sh", "-c", "beaverctl export backup - | beaverctl import - --name copy"}),
      HasSubstr("named copy"));
}

}  // namespace
}  // namespace beaver::test
