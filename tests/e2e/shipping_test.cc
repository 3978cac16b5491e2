// Shipping to a standby, amid faults and beside other work.

#include "tests/e2e/standby_lab.h"
#include "tools/lab/cuts.h"

namespace beaver::test {
namespace {

using ShippingTest = StandbyLabTest;

TEST_F(ShippingTest, RestartsGoOnWithNoNewCopy) {
  StartSites();
  for (const char* host : {"backend0", "standby0", "controller", "standby-controller"}) {
    Must(lab().Restart(host, SIGKILL));
    Redis("backend0", {"incr", "b"});
    AwaitCaughtUp();
  }
  Must(lab().WipeApp("standby0"));
  Redis("backend0", {"incr", "b"});
  AwaitCaughtUp();
  EXPECT_EQ(Redis("standby0", {"get", "b"}), "5");

  EXPECT_EQ(On("backend0", {"redis-cli", "-p", "7000"}, "incr b\nwait 1 300\n").out, "6\n0\n");
  // Were it to wait for the agent, it would not end for an hour.
  Redis("backend0", {"config", "set", "shutdown-timeout", "3600"});
  On("backend0", {"timeout", "30", "redis-cli", "-p", "7000", "shutdown", "save"});
  Await("Redis to end", [&] { return lab().Processes({lab::Host::Kind::kBackend}).size() == 1; });
  Must(lab().Start("backend0"));
  Redis("backend0", {"incr", "b"});
  AwaitCaughtUp();
  EXPECT_EQ(Redis("standby0", {"get", "b"}), "7");
  EXPECT_EQ(FullCopiesTo("standby0"), 1);

  std::error_code ignored;  // The agent may be adding a file.
  std::filesystem::remove_all(FolderOf("standby0") / "state/standby", ignored);
  Await("the lost log to be noticed", [&] { return FullCopiesTo("standby0") == 2; });
  AwaitCaughtUp();
}

TEST_F(ShippingTest, APrimaryThatComesBackEmptyIsFollowedOnlyByConsent) {
  StartSites();
  Redis("backend0", {"set", "b", "1"});
  AwaitCaughtUp();
  Must(lab().WipeApp("backend0"));
  AwaitShardProblem("has come back without its data");
  Redis("backend0", {"mset", "x", "1", "y", "2"});
  Must(lab().Restart("standby0", SIGKILL));
  AwaitShardProblem("has come back without its data");
  EXPECT_EQ(Redis("standby0", {"keys", "*"}), "b");
  MustOn("standby-controller", {"beaverctl", "standby", "follow", "--group", "web", "--yes"});
  AwaitCaughtUp();
  EXPECT_EQ(Redis("standby0", {"mget", "b", "y"}), "\n2");
}

TEST_F(ShippingTest, AStandbyWithNoStoredLogKeepsItsDataFromAnEmptyPrimary) {
  StartSites();
  Redis("backend0", {"mset", "a", "1", "b", "2", "c", "3"});
  AwaitCaughtUp();
  Must(lab().WipeApp("backend0"));
  const Path settings = FolderOf("standby0") / "backend.yaml";
  Must(WriteFile(settings,
                 Replaced(Must(ReadFile(settings)), "kind: log,", "kind: log, dir: another,")));
  Must(lab().Restart("standby0", SIGKILL));
  AwaitShardProblem("has 0 items, and the one here has 3");
  EXPECT_EQ(Redis("standby0", {"get", "b"}), "2");
  MustOn("standby-controller", {"beaverctl", "standby", "follow", "--group", "web", "--yes"});
  AwaitCaughtUp();
  EXPECT_EQ(Redis("standby0", {"dbsize"}), "0");
}

TEST_F(ShippingTest, AProgramOutrunsItsSpoolAndIsCopiedAfresh) {
  StartSites("shards");
  Must(lab::EndProcesses({stores_["backend0"]}, SIGKILL));
  const lab::Process recovered = StartStore("backend0", {"recovered", "4096"});
  Redis("backend0", {"set", "b", "old"});
  AwaitCaughtUp();
  Must(lab().Restart("backend0", SIGKILL));
  AwaitCaughtUp();
  EXPECT_EQ(FullCopiesTo("standby0"), 2);
  Await("the restart to be told", [&] {
    return StandbyCtl({"standby", "status"}).out.find("backend0 has restarted") !=
           std::string::npos;
  });

  Must(lab().Stop("standby1", SIGKILL));  // With it, the watermark stands still.
  Redis("backend0", {"set", "b", std::string(5000, 'x')});
  Await("the new copy",
        [&] { return FullCopiesTo("standby0") == 3 && !Site().shards(0).copying(); });
  EXPECT_EQ(Redis("standby0", {"get", "b"}), "old");
  Must(lab().Start("standby1"));
  AwaitCaughtUp();
  EXPECT_EQ(Redis("standby0", {"get", "b"}).size(), 5000);

  Redis("standby0", {"set", "b", "a local write"});
  Await("the write to be undone", [&] { return Redis("standby0", {"get", "b"}).size() == 5000; });
  Must(lab::EndProcesses({recovered}, SIGKILL));
  StartStore("backend0");
  AwaitShardProblem("has come back without its data");
}

TEST_F(ShippingTest, SnapshotsAndWatchesRunBesideItAndBypassesStallIt) {
  StartSites();
  StartChain();
  const v1::Snapshot snapshot = AwaitVerdict("accepted");
  EXPECT_GT(RecorderOf(snapshot.backends(0), "redis").size(), 0);
  for (const double rate : {5.0, 20000.0}) {
    WatchAccepted(WatchRequest(rate), 2, [&](const v1::Snapshot& watched) {
      EXPECT_EQ(RecordedPackets(watched, 7000).size(), 2);
    });
  }
  const lab::Process watch =
      Background("client", {"beaverctl", "watch", "--group", "web", "--rate", "20000"});
  Await("the watch's ids to serve as cuts",
        [&, before = Site().watermark()] { return Site().watermark() > before + 20000; });
  Must(lab::EndProcesses({watch}, SIGTERM));

  On("backend0", {"ip", "-batch", "-"},
     "link add extra0 type veth peer name extra1\nlink set extra0 up\naddress add 10.9.9.9/24 dev "
     "extra0\n");
  Await("the primary to name the bypass",
        [&] { return Site(false).problem().starts_with("bypass"); });
  MustOn("backend0", {"ip", "link", "del", "extra0"});
  AwaitCaughtUp();
  Must(lab().Disaster());
  Promote();
  EXPECT_GT(Prefix(), 0);
}

// Retention has each site take a base of its own, from which the restarted Redis is loaded.
TEST_F(ShippingTest, AClusterKeepsEveryTypeAndItsExpiryTimes) {
  StartSites("redis-cluster", 3);
  const std::string fill = R"(
    for i = 1, 600 do
      redis.call('rpush', '{b}list', i) redis.call('sadd', '{b}set', 'm' .. i) redis.call('zadd', '{b}zset', i / 3, i)
      redis.call('hset', '{b}hash', i, i) redis.call('xadd', '{b}stream', i, 'f', i)
    end
    redis.call('sadd', '{b}ints', 1, 2) redis.call('hset', '{b}small', 1, 2) redis.call('zadd', '{b}ranks', 1, 2)
    redis.call('set', '{b}' .. string.rep('long', 50), string.rep('x', 500000)) redis.call('set', '{b}later', 1, 'ex', 3600)
    redis.call('xgroup', 'create', '{b}stream', 'g', 0) redis.call('xreadgroup', 'group', 'g', 'c', 'count', 2, 'streams', '{b}stream', '>'))";
  const std::string describe = R"(
    local keys, all = redis.call('keys', '*'), {redis.call('xpending', '{b}stream', 'g')}
    table.sort(keys)
    for _, key in ipairs(keys) do
      local length = {string = 'strlen', list = 'llen', set = 'scard', zset = 'zcard', hash = 'hlen', stream = 'xlen'}
      table.insert(all, {key, redis.call('pexpiretime', key), redis.call(length[redis.call('type', key).ok], key)})
    end
    return all)";
  Redis("backend0", {"eval", fill, "1", "b"});
  Redis("backend0", {"function", "load",
                     "#!lua name=kept\nredis.register_function('one', function() return 1 end)"});
  const Path settings = FolderOf("standby0") / "backend.yaml";
  std::string text = Must(ReadFile(settings));
  Must(WriteFile(settings, text.insert(text.find("redis: {port"), "retention: 1s, ")));
  Must(lab().Restart("standby0"));
  Await("the first base to go", [&] {
    return On("standby0",
              {"sh", "-c",
               "ls " + (FolderOf("standby0") / "state/standby/log").native() + "/*/0.base"})
               .exit_code != 0;
  });

  // It would have expired at the standby by the time that PERSIST arrives.
  Redis("backend0", {"set", "b", "kept", "px", "1000"});
  Redis("backend0", {"persist", "b"});
  Must(lab().StopApp("standby0"));
  Await("its time to pass", [&] { return Site().watermark_age_ns() > Nanos(1100ms).count(); });
  Must(lab().StartApp("standby0"));
  AwaitCaughtUp();
  Redis("standby0", {"set", "b", "a local write"});
  Await("the write to be undone", [&] { return Redis("standby0", {"get", "b"}) == "kept"; });
  Redis("standby0", {"config", "set", "maxmemory-policy", "allkeys-lru", "maxmemory", "1mb"});
  AwaitShardProblem("may evict keys");
  Redis("standby0", {"config", "set", "maxmemory", "0"});
  AwaitCaughtUp();
  const std::string expected = Redis("backend0", {"eval", describe, "1", "b"});
  EXPECT_THAT(expected, HasSubstr("{b}zset"));
  Promote();
  EXPECT_EQ(Redis("standby0", {"eval", describe, "1", "b"}), expected);
  EXPECT_EQ(Redis("standby0", {"fcall", "one", "0"}), "1");
}

}  // namespace

}  // namespace beaver::test
