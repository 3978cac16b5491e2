#include <absl/strings/str_split.h>

#include "tests/e2e/background_client.h"
#include "tests/e2e/lab_fixture.h"
#include "tests/e2e/sockets.h"
#include "tests/support/packets.h"

namespace beaver::test {
namespace {

const std::vector<std::string> kRedisHosts = {"backend0", "backend1", "backend2"};

class RedisTest : public LabTest {
 protected:
  // Loads the files into fresh servers, and returns all their keys in order.
  std::vector<int> KeysIn(const std::vector<Path>& files) {
    const TempFolder folder;
    std::vector<lab::Process> servers;
    for (const Path& file : files) {
      servers.push_back(Must(lab::Process::Start(
          {"redis-server", "--port", "0", "--save", "", "--dir", file.parent_path(), "--dbfilename",
           file.filename(), "--unixsocket", folder.path() / std::to_string(servers.size())},
          folder.path() / "log")));
    }
    std::vector<int> keys;
    for (size_t i = 0; i < files.size(); ++i) {
      Output output;
      Await("Redis to load " + files[i].native(), [&] {
        output = Must(
            lab::Run({"redis-cli", "-e", "-s", folder.path() / std::to_string(i), "keys", "*"}));
        return output.exit_code == 0;
      });
      for (const auto key : absl::StrSplit(output.out, '\n', absl::SkipEmpty())) {
        keys.push_back(std::stoi(std::string(key)));
      }
    }
    Must(lab::EndProcesses(servers, SIGKILL));
    std::ranges::sort(keys);
    return keys;
  }

  static void Set(const UniqueFd& flow, int64_t key) {
    SendText(flow, fmt::format("SET {} x\r\n", key));
    if (const std::string reply = ReceiveOnce(flow); reply != "+OK\r\n") {
      Must(Failure("Redis said {}", Quoted(reply)));
    }
  }

  static bool IsOneToK(const std::vector<int>& keys) {
    int expected = 0;
    return std::ranges::all_of(keys, [&](int key) { return key == ++expected; });
  }

  void AwaitSave(const std::string& host) {
    Await("the save to end", [&] {
      return MustOn(host, {"redis-cli", "info", "persistence"}).find("rdb_bgsave_in_progress:0") !=
             std::string::npos;
    });
  }

  // To all three at once, as near as a script can.
  std::vector<Path> BgsaveWithoutBeaver() {
    std::vector<std::future<std::string>> saves;
    for (const std::string& host : kRedisHosts) {
      saves.push_back(std::async(std::launch::async, [&] {
        return MustOn(host, {"redis-cli", "-e", "bgsave"});
      }));
    }
    for (auto& save : saves) save.get();
    std::vector<Path> files;
    for (const std::string& host : kRedisHosts) {
      AwaitSave(host);
      files.push_back(FolderOf(host) / "dump.rdb");
    }
    return files;
  }

  Output Recipe(const std::string& step, const Command& more = {}) {
    Command command = {"env",          "BEAVER_WORK_DIR=" + scratch_.path().native(),
                       "beaver-redis", step,
                       "--patience",   "1m"};
    command.insert(command.end(), more.begin(), more.end());
    return On("backend0", command);
  }
};

TEST_F(RedisTest, FiftyBackupsHaveNoGapButPlainBgsaveDoes) {
  StartLab({.app = "redis"});
  for (const std::string& host : kRedisHosts)  // However busy the machine is.
    EditSettings(host, "cut]", "cut, --patience, 1m]\n    hold_timeout: 1m");
  DropMarksTo({"backend1", "backend2"});
  std::vector<UniqueFd> flows;
  for (int i = 0; i < 41; ++i) {
    flows.push_back(Connected(OpenSocket(lab(), "client", SOCK_STREAM), {Ip(kVip), 6379}));
  }
  BackgroundClient writer([&](int64_t number) { Set(flows[number % flows.size()], number); });
  Await("the first writes", [&] { return writer.done() > 100; });

  std::vector<Nanos> held;
  for (int i = 0; i < 50; ++i) {
    const size_t before = writer.done();
    const v1::Snapshot snapshot = Decided();
    ASSERT_EQ(VerdictOf(snapshot), "accepted") << snapshot.detail();
    const Path folder = Export(snapshot.id());
    std::vector<Path> files;
    for (const v1::BackendResult& backend : snapshot.backends()) {
      files.push_back(folder / backend.name() / "redis");
      if (const Nanos time(RecorderOf(backend, "redis").held_ns()); time > 0ns) {
        held.push_back(time);
      }
    }
    const std::vector<int> keys = KeysIn(files);
    ASSERT_TRUE(IsOneToK(keys)) << snapshot.id();
    ASSERT_GE(keys.size(), before);
  }
  int tries = 0;
  int with_gaps = 0;
  for (; tries < 10 || (with_gaps == 0 && tries < 200); ++tries) {
    with_gaps += IsOneToK(KeysIn(BgsaveWithoutBeaver())) ? 0 : 1;
  }
  EXPECT_GT(with_gaps, 0);
  writer.Stop();
  ASSERT_FALSE(held.empty());
  std::ranges::sort(held);
  fmt::print("held for {} (median), {} (most); plain BGSAVE left gaps in {} of {}\n",
             FormatDuration(held[held.size() / 2]), FormatDuration(held.back()), with_gaps, tries);
}

// One server forks well after the other, and the client is on their own host.
TEST_F(RedisTest, TwoServersOnOneHostAreCutAsOneForALocalClient) {
  StartLab({.slbs = 1, .backends = 1, .app = "redis", .recorders = R"yaml(
  - kind: command
    name: second
    cut: [sh, -c, "sleep 0.02; beaver-redis cut --port 6380 --patience 1s"]
    collect: [beaver-redis, collect, --port, "6380"]
)yaml"});
  EditSettings("backend0", "cut]", "cut, --patience, 1s]");
  Background("backend0",
             {"redis-server", "--port", "6380", "--save", "", "--dir", scratch_.path()});
  Await("the second server", [&] {
    return On("backend0", {"redis-cli", "-p", "6380", "ping"}).out == "PONG\n";
  });
  const std::array flows = {
      Connected(OpenSocket(lab(), "backend0", SOCK_STREAM), {Ip("127.0.0.1"), 6379}),
      Connected(OpenSocket(lab(), "backend0", SOCK_STREAM, AF_INET6), {Ip("::1"), 6380})};
  BackgroundClient writer([&](int64_t number) {
    Set(flows[number % 2], number);
    std::this_thread::sleep_for(200us);  // Which keeps the files small.
  });
  Await("the first writes", [&] { return writer.done() > 10; });
  for (int i = 0; i < 10; ++i) {
    const size_t before = writer.done();
    const Path folder = Export(AwaitVerdict("accepted").id()) / "backend0";
    const std::vector<int> keys = KeysIn({folder / "redis", folder / "second"});
    ASSERT_TRUE(IsOneToK(keys));
    ASSERT_GE(keys.size(), before);
  }
  writer.Stop();
}

TEST_F(RedisTest, ABlockedRedisEndsTheHoldAndGetsNoSaveToRunLater) {
  StartLab({.slbs = 1, .backends = 1, .app = "redis"});
  EditSettings("backend0", "prepare: [beaver-redis, prepare]", "hold_timeout: 1m");
  UniqueFd silent = Bound(OpenSocket(lab(), "backend0", SOCK_STREAM), {Ip("127.0.0.1"), 7000});
  ASSERT_EQ(listen(silent.get(), 1), 0);
  const UniqueFd client =
      Connected(OpenSocket(lab(), "backend0", SOCK_STREAM), {Ip("127.0.0.1"), 6379});
  SendText(client, "SET 1 x\r\nMIGRATE 127.0.0.1 7000 1 0 300000\r\n");
  UniqueFd migration(accept4(silent.get(), nullptr, nullptr, SOCK_CLOEXEC));
  EXPECT_THAT(OneRound().detail(), HasSubstr("Redis did not answer in 100 ms"));
  silent = {};
  migration = {};
  EXPECT_THAT(MustOn("backend0", {"redis-cli", "info", "persistence"}), HasSubstr("rdb_saves:0"));
  AwaitVerdict("accepted");
}

TEST_F(RedisTest, TheRecipeCollectsOnlyItsOwnSave) {
  StartLab({.slbs = 1, .backends = 1, .app = "redis"});
  for (const char* intruder : {"save", "bgsave", "flushall"}) {
    AwaitSave("backend0");
    ASSERT_EQ(Recipe("cut").err, "");
    AwaitSave("backend0");
    MustOn("backend0", {"redis-cli", "-e", intruder});
    EXPECT_THAT(Recipe("collect").err, HasSubstr("again since the cut")) << intruder;
  }
  ASSERT_EQ(Recipe("cut", {"--file", scratch_.Write("stale.rdb", "old")}).err, "");
  EXPECT_THAT(Recipe("collect").err, HasSubstr("is the file from before the cut"));

  MustOn("backend0", {"redis-cli", "-e", "config", "set", "requirepass", "s e c r e t"});
  EditSettings("backend0", "prepare: [beaver-redis, prepare]\n    cut: [beaver-redis, cut]",
               "cut: [beaver-redis, cut, --patience, 1s]");
  EXPECT_THAT(OneRound().detail(),
              AllOf(HasSubstr("the cut command exited with 1"), HasSubstr("NOAUTH")));
  const Command login = {"--password-file", scratch_.Write("password", "s e c r e t\n")};
  ASSERT_EQ(Recipe("cut", login).err, "");
  EXPECT_THAT(Recipe("collect", login).out, testing::StartsWith("REDIS"));
}

}  // namespace
}  // namespace beaver::test
