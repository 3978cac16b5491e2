#include <future>
#include <numeric>

#include "tests/e2e/lab_fixture.h"

namespace beaver::test {
namespace {

const std::set<std::string> kAllBackends = {"backend0", "backend1", "backend2"};

class FailureTest : public LabTest {
 protected:
  void SetUp() override { StartLab(); }

  // It issues its id at once, where the scheduled switch would first wait for every SLB's clock.
  static v1::TakeSnapshotRequest Immediate() {
    v1::TakeSnapshotRequest request = Request();
    request.set_switch_mode(v1::SWITCH_MODE_IMMEDIATE);
    return request;
  }

  // Freezes the host's daemon so that a round must wait for it, then kills it.
  v1::Snapshot KillDuringRound(const std::string& host) {
    AwaitReady();
    const auto last_id = [&] { return Must(admin().GetStatus()).groups(0).sid(); };
    const uint64_t before = last_id();
    Freeze(DaemonOf(host));
    auto round = std::async(std::launch::async, [&] { return OneRound(Immediate()); });
    Await("the round to start", [&] { return last_id() > before; });
    Must(lab().Stop(host, SIGKILL));
    return round.get();
  }
};

TEST_F(FailureTest, AnIdleGroupIsAcceptedWithExactCounts) {
  const v1::Snapshot empty = Decided();
  ASSERT_EQ(VerdictOf(empty), "accepted");
  EXPECT_THAT(RecordedPackets(empty, 80), ElementsAre(0, 0, 0));

  EXPECT_EQ(Fetch(60), kAllBackends);
  const v1::Snapshot snapshot = Decided();
  ASSERT_EQ(VerdictOf(snapshot), "accepted");
  uint64_t connections = 0;
  for (const v1::BackendResult& backend : snapshot.backends()) {
    const auto& row = backend.recorders(0).traffic().rows(0);
    EXPECT_EQ(row.client(), "198.19.0.2");
    connections += row.connections();
  }
  EXPECT_EQ(connections, 60);
}

TEST_F(FailureTest, AKilledSlbFailsItsRoundAndTheOtherCarriesOn) {
  EXPECT_EQ(VerdictOf(KillDuringRound("slb1")), "slb_missing slb1");
  EXPECT_EQ(Fetch(), kAllBackends);
  EXPECT_EQ(AwaitVerdict("accepted").slbs_size(), 1);

  Must(lab().Start("slb1"));
  EXPECT_EQ(Fetch(), kAllBackends);
  EXPECT_EQ(AwaitVerdict("accepted").slbs_size(), 2);
  Await("the new SLB to forward", [&] { return Counter("slb1", "forwarded") > 0; });
}

TEST_F(FailureTest, AKilledBackendLeavesThePoolAndIsMissed) {
  const v1::Snapshot interrupted = KillDuringRound("backend1");
  EXPECT_THAT(VerdictOf(interrupted),
              AnyOf("backend_missing backend1", HasSubstr("window_exceeded")));
  EXPECT_EQ(VerdictOf(Decided()), "backend_missing backend1");
  EXPECT_THAT(AwaitVerdict("accepted", Request(true)).left_out(), ElementsAre("backend1"));
  EXPECT_THAT(Fetch(), ElementsAre("backend0", "backend2"));

  Must(lab().Start("backend1"));
  EXPECT_EQ(AwaitVerdict("accepted").backends_size(), 3);
  EXPECT_EQ(Fetch(), kAllBackends);
}

TEST_F(FailureTest, AKilledControllerStopsNoRequestAndRepeatsNoId) {
  const lab::Process load = Background(
      "client", {"wrk", "-t1", "-c24", "-d200s", "--timeout", "30s", "http://203.0.113.10/"});
  v1::Snapshot last = AwaitVerdict("accepted");
  for (const int signal : {SIGKILL, SIGTERM}) {
    Must(lab().Stop("controller", signal));
    EXPECT_EQ(Fetch(), kAllBackends);
    const Output refused = Ctl({"snapshot", "--vip", kVip});
    EXPECT_EQ(refused.exit_code, 1);
    EXPECT_THAT(refused.err, HasSubstr("cannot reach the controller"));

    Must(lab().Start("controller"));
    Reconnect();
    EXPECT_EQ(Must(admin().GetSnapshot(last.id())).DebugString(), last.DebugString());
    const v1::Snapshot next = AwaitVerdict("accepted");
    EXPECT_GT(next.sid(), last.sid());
    last = next;
  }
  Must(lab::EndProcesses({load}, SIGINT));
  EXPECT_THAT(Must(ReadFile(FolderOf("client") / "wrk.log")),
              AllOf(HasSubstr("requests in"), Not(HasSubstr("errors"))));
}

TEST_F(FailureTest, AnSlbCutOffFromTheControllerForwardsButCausesBypasses) {
  Background("client", {"wrk", "-t1", "-c32", "-d200s", "http://203.0.113.10/"});
  MustOn("router", {"ip", "link", "set", "slb1", "nomaster"});
  EXPECT_EQ(VerdictOf(OneRound(Immediate())), "slb_missing slb1");
  EXPECT_THAT(AwaitVerdict("bypass").detail(),
              HasSubstr("stamped by a non-member from 198.18.0.11"));
  EXPECT_EQ(Fetch(), kAllBackends);

  MustOn("router", {"ip", "link", "set", "slb1", "master", "control"});
  Await("slb1 to rejoin", [&] { return Member("slb1").state() == v1::MEMBER_STATE_UP; });
  EXPECT_EQ(AwaitVerdict("accepted").slbs_size(), 2);
}

TEST_F(FailureTest, LostDatagramsAreSentAgain) {
  Must(lab().Stop("slb1"));  // With one SLB, a late INIT is no cause to reject.
  Await("slb1 to leave", [&] { return Member("slb1").name().empty(); });
  MustOn("controller",
         {"nft",
          "table netdev loss { chain in { type filter hook ingress device eth0 priority 0; "
          "ip protocol udp numgen inc mod 3 0 drop; }; }"});
  for (int i = 0; i < 20; ++i) ASSERT_EQ(VerdictOf(OneRound()), "accepted");
}

TEST_F(FailureTest, DaemonsStartInAnyOrder) {
  for (const char* host : {"slb0", "slb1", "backend0", "backend1", "backend2", "controller"}) {
    Must(lab().Stop(host));
  }
  for (const char* host : {"backend2", "slb1", "backend0", "controller", "slb0", "backend1"}) {
    Must(lab().Start(host));
  }
  Reconnect();
  EXPECT_EQ(AwaitVerdict("accepted").slbs_size(), 2);
  EXPECT_EQ(Fetch(), kAllBackends);
}

TEST_F(FailureTest, AnAgentThatStopsLeavesTheHostAsItWas) {
  const auto network = [&](const std::string& host) {
    return MustOn(host,
                  {"sh", "-c",
                   "ip rule; ip -br address show lo; ip route show table all | grep -c 7420; "
                   "ip link show eth0 | grep -c xdp; tc filter show dev eth0 egress; "
                   "cd /proc/sys/net/ipv4/conf/eth0; cat arp_ignore arp_announce accept_local"});
  };
  EXPECT_THAT(network("backend0"), HasSubstr(kVip));
  Must(lab().Stop("backend0"));
  EXPECT_EQ(network("backend0"), network("controller"));  // That one never had an agent.
}

}  // namespace
}  // namespace beaver::test
