// Three controllers on a real etcd.

#include <nlohmann/json.hpp>

#include "tests/e2e/chain_lab.h"

namespace beaver::test {
namespace {

class FailoverTest : public ChainLabTest {
 protected:
  // One watch runs through `strike` and `mend`, which get the leader's name.
  void WatchThrough(const std::function<void(const std::string&)>& strike,
                    const std::function<void(const std::string&)>& mend) {
    StartChain(Roomy({.controllers = 3}), "nginx");
    StartLoad();
    const std::string leader = Leader();
    std::vector<Counts> cuts;
    std::atomic<uint64_t> generation = 0;
    std::atomic<size_t> accepted = 0;
    uint64_t last_sid = 0;
    Nanos longest_pause{};
    std::optional<SteadyClock::time_point> last_time;
    v1::WatchSummary totals;
    const auto examine = [&](const v1::WatchEvent& event) {
      if (event.has_summary()) totals = event.summary();
      if (!event.has_snapshot()) return;
      EXPECT_GT(event.snapshot().sid(), std::exchange(last_sid, event.snapshot().sid()));
      cuts.push_back(RecordedPackets(event.snapshot(), kChainPort));
      const auto now = SteadyClock::now();
      longest_pause = std::max(longest_pause, now - std::exchange(last_time, now).value_or(now));
      generation = event.snapshot().generation();
      ++accepted;
    };
    std::jthread watch([&](const std::stop_token& stop) {
      EXPECT_EQ(
          ErrorOf(AdminClient(lab().ControllerTarget()).Watch(WatchRequest(500), examine, stop)),
          "(no error)");
    });
    const auto await_more = [&] {
      const size_t wanted = accepted + 500;
      Await("more snapshots", [&] { return accepted >= wanted; });
    };
    await_more();
    const uint64_t first_generation = generation;
    strike(leader);
    Await("a new leader's snapshots", [&] { return generation > first_generation; });
    await_more();
    mend(leader);
    Await("the old leader to stand by",
          [&] { return Must(admin().GetStatus()).controllers_size() == 3; });
    await_more();
    watch = {};
    client_->Stop();
    EXPECT_NE(Leader(), leader);
    EXPECT_EQ(CountBroken(cuts), 0);
    EXPECT_GT(totals.accepted(), 1000);
    ExpectNoRequestFailed();
    fmt::print("longest pause {}; {} accepted, {} inconsistent\n", FormatDuration(longest_pause),
               cuts.size(), CountBroken(cuts));
  }
};

TEST_F(FailoverTest, TheLeaderIsKilled) {
  WatchThrough([&](const std::string& host) { Must(lab().Stop(host, SIGKILL)); },
               [&](const std::string& host) { Must(lab().Start(host)); });
}

TEST_F(FailoverTest, TheLeaderIsPaused) {
  WatchThrough([&](const std::string& host) { Freeze(DaemonOf(host)); },
               [&](const std::string& host) { DaemonOf(host).Signal(SIGCONT); });
}

TEST_F(FailoverTest, TheLeaderIsCutOff) {
  WatchThrough(
      [&](const std::string& host) {
        MustOn(host, {"nft",
                      "table ip cut { chain i { type filter hook input priority 0; drop; }; chain "
                      "o { type filter hook output priority 0; drop; }; }"});
      },
      [&](const std::string& host) {
        MustOn(host, {"nft", "delete table ip cut"});
      });
}

TEST_F(FailoverTest, LosingEtcdStopsNoTraffic) {
  StartLab(Roomy({.controllers = 3}));
  StartLoad();
  const uint64_t before = AwaitVerdict("accepted").sid();
  const std::string leader = Leader();
  Must(lab().Stop("etcd", SIGKILL));
  Await("the leader to step down", [&] {
    return MustOn(leader, {"curl", "-sS", "127.0.0.1:7430/metrics"})
               .find("\nbeaver_controller_leader 0") != std::string::npos;
  });
  EXPECT_THAT(Ctl({"snapshot", "--vip", kVip}).err,
              HasSubstr("no controller leads; etcd at 198.18.2.9:2379"));
  EXPECT_THAT(Ctl({"list"}).out, HasSubstr(fmt::format("web/{}", before)));
  EXPECT_EQ(Fetch().size(), 3);
  Must(lab().Start("etcd"));
  EXPECT_GT(AwaitVerdict("accepted").sid(), before);
  ExpectNoRequestFailed();
}

TEST_F(FailoverTest, AnyControllerReachesEverySnapshotAndTheConfigurationLasts) {
  StartLab(Roomy({.controllers = 3, .slbs = 1, .backends = 2, .app = "redis"}));
  v1::TakeSnapshotRequest request = Request();
  request.set_name("first");
  const std::string owner = Leader();
  const std::string first = AwaitVerdict("accepted", request).id();
  ASSERT_EQ(Ctl({"backend", "drain", "backend1"}).exit_code, 0);
  Must(lab().Restart(owner));
  ASSERT_NE(Leader(), owner);
  EXPECT_TRUE(Member("backend1").drained());
  EXPECT_THAT(ErrorOf(admin().TakeSnapshot(request)), HasSubstr(first + " is already named"));
  const std::string second = AwaitVerdict("accepted").id();

  for (const std::string controller : {"controller0", "controller1", "controller2"}) {
    Await("it to know the others",
          [&] { return CtlJson(Via(controller, {"list"}))["snapshots"].size() == 2; });
    const nlohmann::json newest = CtlJson(Via(controller, {"list", "--limit", "1"}));
    EXPECT_EQ(newest["snapshots"][0]["id"], second);
    EXPECT_EQ(newest["more"], true);
    EXPECT_EQ(CtlJson(Via(controller, {"show", "first"}))["id"], first);
    EXPECT_THAT(Ctl(Via(controller, {"export", "first", scratch_.path() / controller})).out,
                HasSubstr("verified"));
    EXPECT_THAT(Ctl(Via(controller, {"status"})).out,
                testing::ContainsRegex("leader.*standby.*standby"));
    EXPECT_EQ(CtlJson(Via(controller,
                          {"watch", "--vip", kVip, "--rate", "100", "--count", "5"}))["issued"],
              5);
  }
  EXPECT_EQ(Ctl(Via(Leader(), {"delete", "first"})).exit_code, 0);
  EXPECT_THAT(Ctl({"show", "first"}).err, HasSubstr("there is no snapshot"));
}

}  // namespace
}  // namespace beaver::test
