#include "tests/e2e/lab_fixture.h"

namespace beaver::test {
namespace {

class AppRecorderTest : public LabTest {
 protected:
  void Start(const std::string& settings = "") {
    StartLab(
        {.slbs = 1, .backends = 2, .recorders = "  - {kind: app, name: sample" + settings + "}\n"});
    Background("backend0", {TestProgram("sample-app"), "1000"});
  }

  // Until the round gets past arming.
  v1::Snapshot RoundOnceAttached() {
    v1::Snapshot snapshot;
    Await("the programs to attach",
          [&] { return (snapshot = OneRound()).detail().find("attached") == std::string::npos; });
    return snapshot;
  }
};

TEST_F(AppRecorderTest, AnIdleProgramRecordsAndOutlivesItsAgent) {
  Start();
  Background("backend1", {TestProgram("sample-app"), "0"});
  for (int i = 0; i < 2; ++i) {
    const v1::Snapshot snapshot = RoundOnceAttached();
    ASSERT_EQ(VerdictOf(snapshot), "accepted") << snapshot.detail();
    EXPECT_EQ(RecorderOf(snapshot.backends(1), "sample").counters().counters().at("answer"), 42);
    const Path folder = Export(snapshot.id());
    EXPECT_EQ(std::filesystem::file_size(folder / "backend0/sample"), 1000);
    EXPECT_EQ(std::filesystem::file_size(folder / "backend1/sample"), 0);
    Must(lab().Stop("backend0", SIGKILL));
    Must(lab().Start("backend0"));
  }
}

TEST_F(AppRecorderTest, ABrokenSaveFunctionFailsTheSnapshotAndNothingElse) {
  Start(", timeout: 2s");
  v1::TakeSnapshotRequest kernel_only = Request();
  kernel_only.mutable_recorders()->add_names("kernel");
  const std::vector<std::pair<std::string, std::string>> cases = {
      {"throw", "out of cheese"},
      {"hang", "did not save within 2 s"},
      {"crash", "the program ended"}};
  for (const auto& [mode, cause] : cases) {
    const lab::Process program = Background("backend1", {TestProgram("sample-app"), mode});
    const v1::Snapshot snapshot = RoundOnceAttached();
    EXPECT_EQ(VerdictOf(snapshot), "record_failed backend1");
    EXPECT_THAT(snapshot.detail(), HasSubstr(cause));
    if (mode == "crash") Await("the crash", [&] { return !program.Alive(); });
    EXPECT_EQ(program.Alive(), mode != "crash");
    EXPECT_EQ(Fetch(30).size(), 2);
    EXPECT_EQ(VerdictOf(OneRound(kernel_only)), "accepted");
    Must(lab::EndProcesses({program}, SIGKILL));
  }
  Background("backend1", {TestProgram("sample-app"), "5"});
  AwaitVerdict("accepted");
}

TEST_F(AppRecorderTest, AProgramThatForksAndExitsIsToldWhyAtOnce) {
  Start();
  Background("backend1", {"sh", "-c", "\"$0\" daemon; true", TestProgram("sample-app")});
  const std::string cause = "open the recorder after the fork";
  Await("the status",
        [&] { return Member("backend1").problem().find(cause) != std::string::npos; });
  EXPECT_THAT(AwaitVerdict("record_failed backend1").detail(), HasSubstr(cause));
}

TEST_F(AppRecorderTest, AMissingOrExtraProcessFailsTheSnapshot) {
  Start();
  EXPECT_THAT(AwaitVerdict("record_failed backend1").detail(), HasSubstr("0 of 1 process(es)"));
  const lab::Process first = Background("backend1", {TestProgram("sample-app"), "1"});
  AwaitVerdict("accepted");
  Background("backend1", {TestProgram("sample-app"), "2"});
  Await("the second to attach",
        [&] { return OneRound().detail().find("2 of 1 process(es)") != std::string::npos; });
  Must(lab::EndProcesses({first}, SIGKILL));
  Await("the second to take over", [&] { return OneRound().size() == 1002; });
}

TEST_F(AppRecorderTest, TheInstalledLibraryServesACProgram) {
  Start();
  const Path prefix = scratch_.path() / "prefix";
  const Path source = Path(BEAVER_SOURCE) / "tests/apps/installed";
  const Path build = scratch_.path() / "build";
  MustOn("router",
         {"cmake", "--install", BEAVER_BUILD, "--component", "libbeaver", "--prefix", prefix});
  MustOn("router", {"cmake", "-G", "Ninja", "-S", source, "-B", build,
                    "-DCMAKE_PREFIX_PATH=" + prefix.native()});
  MustOn("router", {"cmake", "--build", build});
  const std::string with_pkg_config =
      "cc -std=c99 -Wall -Werror \"$1\" -o \"$0/visitor\" $(PKG_CONFIG_PATH=\"$0/lib/pkgconfig\" "
      "pkg-config --cflags --libs beaver)";
  MustOn("router", {"sh", "-c", with_pkg_config, prefix, source / "visitor.c"});
  EXPECT_THAT(MustOn("router", {"ldd", prefix / "lib/libbeaver.so"}),
              Not(testing::ContainsRegex("grpc|rte_|proto|absl|bpf")));

  for (const Path& program : {build / "visitor", prefix / "visitor"}) {
    const lab::Process visitor =
        Background("backend1", {"env", "LD_LIBRARY_PATH=" + (prefix / "lib").native(), program});
    Await("the visit", [&] {
      return Must(ReadFile(Export(AwaitVerdict("accepted").id()) / "backend1/sample")) == "1";
    });
    Must(lab::EndProcesses({visitor}, SIGKILL));
  }
}

}  // namespace
}  // namespace beaver::test
