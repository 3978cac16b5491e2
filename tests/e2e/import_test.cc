#include <absl/strings/str_replace.h>

#include <nlohmann/json.hpp>

#include "tests/e2e/file_service.h"

namespace beaver::test {
namespace {

using ImportTest = FileServiceTest;

TEST_F(ImportTest, ABackupComesBackOnANewInstallation) {
  StartFiles();
  MustOn("client", {"beaverctl", "watch", "--group", "web", "--rate", "max", "--count", "5000",
                    "--recorders", "none"});
  const v1::Snapshot taken = Must(admin().GetSnapshot(Backup()));
  const std::string stream = MustOn("client", {"beaverctl", "export", "backup", "-"});
  const Path folder = Export("backup");
  Must(lab().Down());
  StartFiles();
  SetStates("later");

  ASSERT_EQ(On("client", {"beaverctl", "import", "-"}, stream).err, "");
  EXPECT_EQ(Must(admin().GetSnapshot(taken.id())).DebugString(), taken.DebugString());
  EXPECT_GT(AwaitVerdict("accepted").sid(), taken.sid());
  EXPECT_THAT(Ctl({"import", folder}).err, HasSubstr("stored already"));
  EXPECT_NE(CtlJson({"import", folder, "--name", "second"})["id"], taken.id());
  MustOn("client", {"sh", "-c", "tar -cf - -C \"$0\" export | beaverctl import - --name third",
                    scratch_.path()});
  MustOn("client", {"beaverctl", "restore", "third", "--yes"});
  EXPECT_EQ(States(), "first0 first1");
}

TEST_F(ImportTest, APipeMayStallForLongerThanAKeepalive) {
  StartFiles({.slbs = 1, .backends = 1});
  Hook("collect.backend0", "head -c 20000000 /dev/urandom");
  Backup();
  EXPECT_THAT(MustOn("client", {"sh", "-c",
                                "beaverctl export backup - | (sleep 8; cat) | beaverctl import - "
                                "--name copy"}),
              HasSubstr("named copy"));
}

TEST_F(ImportTest, NothingDamagedIsStored) {
  StartFiles();
  Backup();
  const std::string stream = MustOn("client", {"beaverctl", "export", "backup", "-"});
  const Path folder = Export("backup");
  Must(admin().DeleteSnapshot("backup").status());
  const auto error_for = [&](const std::string& input) {
    return On("client", {"beaverctl", "import", "-"}, input).err;
  };
  EXPECT_THAT(error_for(absl::StrReplaceAll(stream, {{"first1", "firstX"}})),
              HasSubstr("backend1/file is damaged"));
  EXPECT_THAT(error_for(absl::StrReplaceAll(stream, {{"\"slb0\"", "\"slb9\""}})),
              HasSubstr("does not match its checksum"));
  EXPECT_THAT(error_for(stream.substr(0, stream.find("manifest.json"))),
              HasSubstr("has no manifest.json"));
  EXPECT_THAT(error_for(stream.substr(0, stream.size() - 2000)),
              HasSubstr("not a whole tar stream"));
  EXPECT_THAT(error_for("\x1f\x8b and so on"), HasSubstr("unpack it first"));
  EXPECT_THAT(Ctl({"import", folder, "--group", "other"}).err,
              HasSubstr("no group is named \"other\""));
  std::filesystem::remove(folder / "backend0/file");
  EXPECT_THAT(Ctl({"import", folder}).err, HasSubstr("backend0/file: No such file"));
  EXPECT_THAT(Must(admin().ListSnapshots({})).snapshots(), IsEmpty());
  Await("the files to go",
        [&] { return std::filesystem::is_empty(FolderOf("controller") / "store/states"); });
}

TEST_F(ImportTest, AProgramGetsItsStateAndItsBinaryKeysBack) {
  StartLab(Roomy(
      {.slbs = 1, .backends = 1, .recorders = "  - {kind: app, name: sample, restore: true}\n"}));
  const auto run = [&](const Command& arguments) {
    Command command = {TestProgram("sample-app")};
    command.insert(command.end(), arguments.begin(), arguments.end());
    const lab::Process program = Background("backend0", command);
    return std::pair(program, RecorderOf(AwaitVerdict("accepted").backends(0), "sample"));
  };
  const auto [first, saved] = run({"keep", "one\xff"});
  Backup();
  const std::string stream = MustOn("client", {"beaverctl", "export", "backup", "-"});
  MustOn("client", {"beaverctl", "delete", "backup"});
  ASSERT_EQ(On("client", {"beaverctl", "import", "-"}, stream).err, "");
  Must(lab::EndProcesses({first}, SIGKILL));

  const lab::Process unable = run({"10"}).first;
  EXPECT_THAT(Ctl({"restore", "backup", "--yes"}).err, HasSubstr("has no load function"));
  Must(lab::EndProcesses({unable}, SIGKILL));
  ASSERT_NE(run({"keep", "two"}).second.sha256(), saved.sha256());
  MustOn("client", {"beaverctl", "restore", "backup", "--yes"});
  const v1::RecorderResult restored = RecorderOf(AwaitVerdict("accepted").backends(0), "sample");
  EXPECT_EQ(restored.sha256(), saved.sha256());
  ASSERT_EQ(restored.counters().entries_size(), 1);
  EXPECT_EQ(restored.counters().entries(0).key(), "one\xff");
}

}  // namespace
}  // namespace beaver::test
