// tests/released holds what commit 88e27b8 wrote in a lab of one SLB and one Redis backend, after
// "set greeting hello" and "snapshot --name released". Those files never change.
#include "tests/e2e/lab_fixture.h"

namespace beaver::test {
namespace {

class ReleasedTest : public LabTest {
 protected:
  void SetUp() override { StartLab(Roomy({.slbs = 1, .backends = 1, .app = "redis"})); }

  static Path Sample(const std::string& name) {
    return Path(BEAVER_SOURCE) / "tests/released" / name;
  }
  static void Install(const std::string& sample, const Path& place) {
    std::filesystem::remove_all(place);
    std::filesystem::copy(Sample(sample), place, std::filesystem::copy_options::recursive);
  }
  std::string Greeting() const {
    return On("client", {"redis-cli", "-h", kVip, "get", "greeting"}).out;
  }
};

TEST_F(ReleasedTest, ItsStoreAndExportCanBeRestored) {
  Must(lab().Stop("controller", SIGTERM));
  Install("store", FolderOf("controller") / "store");
  Must(lab().Start("controller"));
  Reconnect();
  AwaitReady();
  const Path exported = Export("released");
  for (const std::string file : {"backend0/kernel", "backend0/redis"})
    EXPECT_EQ(Must(ReadFile(exported / file)), Must(ReadFile(Sample("export/" + file))));

  MustOn("client", {"beaverctl", "import", Sample("export"), "--name", "imported"});
  for (const std::string name : {"released", "imported"}) {
    MustOn("client", {"redis-cli", "-h", kVip, "set", "greeting", "later"});
    MustOn("client", {"beaverctl", "restore", name, "--yes", "--no-snapshot"});
    EXPECT_EQ(Greeting(), "hello\n") << name;
  }
}

TEST_F(ReleasedTest, ItsSettingsAndSavedAssignmentsServeAndTakeABackup) {
  for (const std::string host : {"controller", "slb0", "backend0"}) Must(lab().Stop(host, SIGTERM));
  Install("backend.yaml", FolderOf("backend0") / "backend.yaml");
  for (const std::string host : {"slb0", "backend0"}) {
    Install(host + ".assignment", FolderOf(host) / "state" / (host + ".assignment"));
    Must(lab().Start(host));
  }
  Await("service with no controller", [&] {
    return On("client", {"timeout", "1", "redis-cli", "-h", kVip, "ping"}).out == "PONG\n";
  });

  Must(lab().Start("controller"));
  Reconnect();
  AwaitReady();
  EXPECT_THAT(Must(ReadFile(Export(AwaitVerdict("accepted").id()) / "backend0/redis")),
              testing::StartsWith("REDIS"));
}

}  // namespace
}  // namespace beaver::test
