#include "controller/store/store.h"

#include <fcntl.h>
#include <sys/stat.h>

#include <nlohmann/json.hpp>
#include <random>

#include "tests/e2e/background_client.h"
#include "tests/e2e/lab_fixture.h"

namespace beaver::test {
namespace {

using testing::ContainsRegex;

class StoreTest : public LabTest {
 protected:
  // Each backend's state is its snapshot's id, then `bytes` of noise.
  void Start(size_t bytes) {
    StartLab(
        {.slbs = 1,
         .backends = 2,
         .recorders = fmt::format(
             "  - {{kind: command, name: c, cut: [\"true\"], hold_timeout: 1m, collect: [sh, -c, "
             "'echo $BEAVER_SNAPSHOT; head -c {} /dev/urandom']}}\n",
             bytes)});
    store_ = FolderOf("controller") / "store";
  }

  void RestartController(int signal = SIGKILL) {
    Must(lab().Stop("controller", signal));
    Must(lab().Start("controller"));
    Reconnect();
  }

  static v1::TakeSnapshotRequest Named(const std::string& name) {
    v1::TakeSnapshotRequest request = Request();
    request.set_name(name);
    return request;
  }

  // Every snapshot that is listed exports whole, and the store has no other file.
  std::set<std::string> CheckStore() {
    std::set<std::string> ids;
    for (const v1::ListSnapshotsResponse list = Must(admin().ListSnapshots({}));
         const v1::Snapshot& snapshot : list.snapshots()) {
      EXPECT_THAT(Must(ReadFile(Export(snapshot.id()) / "backend1/c")),
                  testing::StartsWith(snapshot.id() + "\n"));
      ids.insert(snapshot.id());
    }
    Await("no orphan", [&] {
      return std::distance(std::filesystem::directory_iterator(store_ / "states"), {}) ==
             2 * std::ssize(ids);
    });
    return ids;
  }

  Path store_;
};

TEST_F(StoreTest, KillNineLosesNoReportedSnapshotAndLeavesNoOrphan) {
  Start(1 << 20);
  std::mt19937 random(1);
  std::set<std::string> reported;
  for (int crash = 0; crash < 12; ++crash) {
    AwaitVerdict("accepted", Named(fmt::format("before-{}", crash)));
    const AdminClient client(lab().ControllerTarget());
    BackgroundClient taker([&](int64_t number) {
      const auto snapshot = client.TakeSnapshot(Named(fmt::format("n-{}-{}", crash, number)));
      if (snapshot.ok() && snapshot->verdict() == v1::VERDICT_ACCEPTED) {
        reported.insert(snapshot->id());
      }
    });
    std::this_thread::sleep_for(random() % 150'000 * 1us);  // Chooses the moment; any will do.
    const std::string victim = crash % 4 == 3 ? "backend1" : "controller";
    Must(lab().Stop(victim, SIGKILL));
    taker.Stop();
    Must(lab().Start(victim));
    Reconnect();
  }
  EXPECT_THAT(CheckStore(), testing::IsSupersetOf(reported));
}

TEST_F(StoreTest, AFullDiskLosesNothingAndCanBeCleared) {
  Start(2 << 20);
  Must(lab().Stop("controller"));
  const SmallDisk disk(store_, 20 << 20);
  RestartController();
  std::set<std::string> reported;
  StatusOr<v1::Snapshot> last = AwaitVerdict("accepted", Named("first"));
  while (last.ok() && last->verdict() == v1::VERDICT_ACCEPTED) {
    reported.insert(last->id());
    last = admin().TakeSnapshot(Named(fmt::format("n{}", reported.size())));
  }
  EXPECT_THAT(last.ok() ? last->detail() : ErrorOf(last),
              AnyOf(HasSubstr("No space left"), HasSubstr("disk is full")));
  EXPECT_EQ(CheckStore(), reported);

  EXPECT_FALSE(
      WriteFile(store_ / "filler", std::string(20 << 20, 'x')).ok());  // Not a byte is left.
  RestartController();
  EXPECT_EQ(CheckStore(), reported);
  EXPECT_EQ(Fetch(30).size(), 2);
  for (const std::string& id : reported) {
    EXPECT_EQ(Ctl({"delete", id}).out, "Deleted " + id + ".\n");
  }
  const std::string id = AwaitVerdict("accepted").id();
  EXPECT_THAT(CheckStore(), ElementsAre(id));
  Must(lab().Stop("controller"));
}

TEST_F(StoreTest, NamedSnapshotsOutliveTheRetentionRule) {
  Start(10);
  const Path file = FolderOf("controller") / "controller.yaml";
  Must(WriteFile(file, Must(ReadFile(file)) + "retention: {count: 2, age: 7d, size: 1GiB}\n"));
  RestartController(SIGTERM);
  const std::string named = CtlJson({"snapshot", "--vip", kVip, "--name", "keep"})["id"];
  EXPECT_THAT(Ctl({"snapshot", "--vip", kVip, "--name", "keep"}).err,
              HasSubstr("is already named \"keep\""));
  std::vector<std::string> ids;
  for (int i = 0; i < 4; ++i) ids.push_back(AwaitVerdict("accepted").id());
  EXPECT_THAT(CheckStore(), testing::UnorderedElementsAre(named, ids[2], ids[3]));
  EXPECT_THAT(Ctl({"list"}).out, ContainsRegex(named + " +keep "));
  EXPECT_EQ(Ctl({"delete", "keep"}).exit_code, 0);
  EXPECT_EQ(CheckStore().size(), 2);
}

TEST_F(StoreTest, ExportVerifiesAndLeavesNothingOnAnError) {
  Start(100'000);
  const v1::Snapshot snapshot = AwaitVerdict("accepted");
  const Path folder = Export(snapshot.id());
  const auto manifest = nlohmann::json::parse(Must(ReadFile(folder / "manifest.json")));
  EXPECT_EQ(manifest["version"], 1);
  EXPECT_THAT(
      MustOn("client", {"sha256sum", folder / "backend0/c"}),
      testing::StartsWith(manifest["backends"][0]["recorders"][0]["sha256"].get<std::string>()));
  EXPECT_EQ(nlohmann::json::parse(Must(ReadFile(folder / "backend0/kernel")))["since_sid"], 0);
  EXPECT_THAT(Ctl({"export", snapshot.id(), folder}).err, HasSubstr("is not an empty folder"));
  EXPECT_TRUE(std::filesystem::exists(folder / "manifest.json"));

  const Path out = scratch_.path() / "out";
  EXPECT_THAT(MustOn("client", {"script", "-qec",
                                fmt::format("beaverctl export {} {}", snapshot.id(), out.native()),
                                "/dev/null"}),
              ContainsRegex("[0-9]+% .* of 195.3 KiB +backend0/c"));
  std::filesystem::remove_all(out);

  const SmallDisk disk(scratch_.path() / "small", 150'000);
  EXPECT_THAT(Ctl({"export", snapshot.id(), disk.path()}).err, HasSubstr("No space left"));
  EXPECT_TRUE(std::filesystem::is_empty(disk.path()));

  // A flipped bit, and then a sound frame with the wrong content.
  const Path stored = *std::filesystem::directory_iterator(store_ / "states");
  std::string flipped = Must(ReadFile(stored));
  flipped[5000] ^= 1;
  for (const std::string& damage : {flipped, Must(Compress("something else"))}) {
    Must(WriteFile(stored, damage));
    EXPECT_THAT(Ctl({"export", snapshot.id(), out}).err,
                ContainsRegex("backend[01]/c: the state is damaged"));
    EXPECT_FALSE(std::filesystem::exists(out));
  }
}

TEST_F(StoreTest, ANameInTheStoreNeverBecomesAPathOutsideTheFolder) {
  Start(10);
  Must(lab().Stop("controller"));
  for (const uint64_t sid : {1, 2}) {
    controller::Outcome forged;
    forged.snapshot.set_group("web");
    forged.snapshot.set_sid(sid);
    forged.snapshot.set_verdict(v1::VERDICT_ACCEPTED);
    v1::BackendResult& backend = *forged.snapshot.add_backends();
    backend.set_name(sid == 1 ? "../escaped" : "b");
    backend.add_recorders()->set_name(sid == 1 ? "r" : "../../escaped");
    Must(Must(controller::Store::Open(store_))->snapshots.Put(forged, {}));
  }
  RestartController();
  for (const char* id : {"web/1", "web/2"}) {
    EXPECT_THAT(Ctl({"export", id, scratch_.path() / "out"}).err, HasSubstr("is not a name"));
  }
  EXPECT_TRUE(std::filesystem::is_empty(scratch_.path()));
}

// Opening a FIFO waits for its other end. The store opens the ballast with its database locked, so
// every write then waits behind that one.
TEST_F(StoreTest, AStalledDiskDelaysNoHeartbeatAndNoWatch) {
  Start(10);
  std::filesystem::remove(store_ / "ballast");
  ASSERT_EQ(mkfifo((store_ / "ballast").c_str(), 0600), 0);
  const auto threads_waiting_in = [&](const std::string& function) {
    return lab::Run({"sh", "-c",
                     fmt::format("grep -q {} /proc/{}/task/*/wchan", function,
                                 DaemonOf("controller").pid)})
               ->exit_code == 0;
  };
  auto snapshot = std::async(std::launch::async, [&] { return admin().TakeSnapshot(Request()); });
  Await("the store to stall",
        [&] { return threads_waiting_in("-e wait_for_partner -e fifo_open"); });
  auto drain = std::async(std::launch::async, [&] {
    return Ctl({"backend", "drain", "backend0"});
  });

  WatchAccepted(WatchRequest(1000), 1000, [](const v1::Snapshot&) {});
  const lab::Process agent = DaemonOf("backend1");
  Freeze(agent);
  AwaitPool("backend1", v1::POOL_STATE_OUT);
  agent.Signal(SIGCONT);
  AwaitPool("backend1", v1::POOL_STATE_SERVING);
  EXPECT_EQ(snapshot.wait_for(0s), std::future_status::timeout);
  EXPECT_EQ(drain.wait_for(0s), std::future_status::timeout);

  const UniqueFd other_end = Must(OpenFile(store_ / "ballast", O_RDONLY | O_NONBLOCK));
  EXPECT_EQ(drain.get().err, "");
  AwaitPool("backend0", v1::POOL_STATE_DRAINING);
}

TEST_F(StoreTest, DiffShowsWhatChanged) {
  Start(10);
  const std::string first = AwaitVerdict("accepted", Named("first")).id();
  EXPECT_EQ(Ctl({"diff", "first", first}).out, "No counter differs.\n");
  Fetch(30);
  const std::string second = AwaitVerdict("accepted").id();
  int connections = 0;
  for (const nlohmann::json diff = CtlJson({"diff", first, second});
       const auto& change : diff["changes"]) {
    if (change["counter"] == "203.0.113.10:80/tcp 198.19.0.2 connections") {
      connections += change["after"].get<int>();
    }
  }
  EXPECT_EQ(connections, 30);
  EXPECT_THAT(Ctl({"diff", second, first}).out,
              AllOf(ContainsRegex("backend0 +kernel +.* bytes +[0-9]+ +0 +-[0-9]+"),
                    HasSubstr("backend1/c: the files differ")));
}

TEST_F(StoreTest, AfterAnAgentsRestartTheSnapshotSaysSoAndDiffShowsNoNegativeTraffic) {
  Start(10);
  Fetch(60);
  const v1::Snapshot first = AwaitVerdict("accepted");
  Must(lab().Restart("backend1"));
  Fetch(6);
  const v1::Snapshot second = AwaitVerdict("accepted");
  EXPECT_EQ(RecorderOf(second.backends(0), "kernel").traffic().since_sid(), 0);
  EXPECT_GE(RecorderOf(second.backends(1), "kernel").traffic().since_sid(), first.sid());
  EXPECT_THAT(Ctl({"diff", first.id(), second.id()}).out,
              AllOf(HasSubstr("backend1/kernel: counting started again"),
                    Not(HasSubstr("backend0/kernel: counting")), Not(ContainsRegex(" -[0-9]"))));
}

}  // namespace
}  // namespace beaver::test
