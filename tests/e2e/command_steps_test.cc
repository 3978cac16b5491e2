// What surrounds a command recorder's cut: prepare, the early start, and cleanup.

#include "tests/e2e/file_service.h"

namespace beaver::test {
namespace {

class CommandStepsTest : public FileServiceTest {
 protected:
  // Waits until the commands that have run since the last call end with a cleanup.
  std::string Steps(const std::string& backend = "backend0") const {
    Await("a cleanup", [&] { return Read("log." + backend).ends_with("cleanup\n"); });
    std::string steps = Read("log." + backend);
    Unhook("log." + backend);
    std::ranges::replace(steps, '\n', ' ');
    return steps;
  }

  std::future<StatusOr<v1::Snapshot>> BeginRound(
      const v1::TakeSnapshotRequest& request = Request()) const {
    return std::async(std::launch::async,
                      [this, request] { return admin().TakeSnapshot(request); });
  }
};

TEST_F(CommandStepsTest, CleanupFollowsEveryKindOfEnd) {
  StartFiles();
  OneRound();
  EXPECT_EQ(Steps(), "prepare cut collect cleanup ");
  for (const std::string step : {"prepare", "cut", "collect"}) {
    Hook(step + ".backend0", "echo broken >&2; exit 1");
    EXPECT_THAT(OneRound().detail(), HasSubstr("the " + step + " command exited with 1: broken"));
    EXPECT_THAT(Steps(), testing::EndsWith(step + " cleanup "));
    Unhook(step + ".backend0");
  }

  // Another backend fails, while this one still prepares.
  Block("prepare.backend0");
  Hook("prepare.backend1", "until [ -e go ]; do sleep 0.02; done; exit 1");
  auto round = BeginRound();
  const lab::Process prepare = AwaitBlocked();
  Hook("go", "");
  EXPECT_EQ(VerdictOf(Must(round.get())), "record_failed backend1");
  EXPECT_EQ(Steps(), "prepare cleanup ");
  EXPECT_FALSE(prepare.Alive());
}

TEST_F(CommandStepsTest, CleanupOutlivesTheAgentAndTheController) {
  StartFiles({.slbs = 1, .backends = 1});
  Hook("cleanup.backend0", "echo \"$BEAVER_SNAPSHOT $(cat \"$BEAVER_SPOOL_DIR/mark\")\" >cleaned");
  for (const char* victim : {"backend0", "controller"}) {
    Hook("prepare.backend0",
         "echo \"$BEAVER_SNAPSHOT kept\" >prepared; echo kept >\"$BEAVER_SPOOL_DIR/mark\"; echo $$ "
         ">blocked; sleep 600");
    auto round = BeginRound();
    const lab::Process prepare = AwaitBlocked();
    DaemonOf(victim).Signal(SIGKILL);
    Unhook("prepare.backend0");
    if (victim[0] == 'b') Must(lab().Restart(victim));
    Await("the cleanup", [&] { return Read("cleaned") == Read("prepared"); });
    EXPECT_FALSE(prepare.Alive());
    round.wait();
  }
}

TEST_F(CommandStepsTest, ACleanupThatFailsIsReportedAndTriedAgain) {
  StartFiles({.slbs = 1, .backends = 1});
  Hook("cleanup.backend0", "echo stuck; exit 1");
  OneRound();
  Await("status to say so",
        [&] { return Member("backend0").problem().ends_with("exited with 1: stuck"); });
  EXPECT_THAT(OneRound().detail(), HasSubstr("an earlier save is not cleaned up"));
  Unhook("cleanup.backend0");
  AwaitVerdict("accepted");
}

TEST_F(CommandStepsTest, PreparingCountsAgainstTheCollectTimeoutAlone) {
  StartFiles({.slbs = 1, .backends = 1});
  Hook("prepare.backend0", "sleep 2.5");
  v1::TakeSnapshotRequest request = Request();
  request.set_timeout_ns(Nanos(2s).count());
  const v1::Snapshot snapshot = Decided(request);
  EXPECT_EQ(VerdictOf(snapshot), "accepted") << snapshot.detail();
  EXPECT_GT(Nanos(snapshot.prepare_ns()), 2s);
  Block("prepare.backend0");
  request.set_collect_timeout_ns(Nanos(100ms).count());
  EXPECT_THAT(OneRound(request).detail(), HasSubstr("still preparing after 100 ms"));
}

TEST_F(CommandStepsTest, AnEarlyCutThatDoesNotWaitIsNoCut) {
  StartFiles({.slbs = 1, .backends = 1});
  Hook("cut.backend0", "exit 0");
  EXPECT_THAT(OneRound().detail(), HasSubstr("must print \"ready\" here, but printed nothing"));
  Hook("cut.backend0", "printf 'ready\\ndone\\n'; read -r _; exit 0");
  EXPECT_THAT(OneRound().detail(), HasSubstr("did not wait for the cut"));
  Hook("cut.backend0", "echo ready; read -r _; exit 0");
  EXPECT_THAT(OneRound().detail(), HasSubstr("must print \"done\""));
  Hook("cut.backend0", "echo ready; read -r _; echo done; exit 3");
  EXPECT_THAT(OneRound().detail(), HasSubstr("exited with 3"));
}

TEST_F(CommandStepsTest, CheckRecorderTriesAllButTheRestore) {
  StartFiles({.slbs = 1, .backends = 1});
  const auto check = [&](const char* name) {
    return On("backend0", {"beaver-backend", "--config", FolderOf("backend0") / "backend.yaml",
                           "check-recorder", name});
  };
  EXPECT_THAT(check("file").out, HasSubstr("file works. Its state takes 6 B"));
  EXPECT_EQ(Read("log.backend0"), "prepare\ncut\ncollect\ncleanup\ncheck_restore\n");
  Hook("collect.backend0", "echo gone >&2; exit 1");
  EXPECT_EQ(check("file").err, "beaver-backend: the collect command exited with 1: gone\n");
  EXPECT_THAT(Steps(), testing::EndsWith("collect cleanup "));
  EXPECT_THAT(check("flie").err, HasSubstr("no recorder \"flie\""));
}

}  // namespace
}  // namespace beaver::test
