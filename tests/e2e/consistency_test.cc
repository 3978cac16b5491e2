#include "tests/e2e/chain_lab.h"

namespace beaver::test {
namespace {

using ConsistencyTest = ChainLabTest;

TEST_F(ConsistencyTest, EveryAcceptedSnapshotIsAPrefixButPollingIsNot) {
  StartChain({});
  std::array<v1::TakeSnapshotRequest, 2> requests = {Request(), Request()};
  requests[1].set_switch_mode(v1::SWITCH_MODE_IMMEDIATE);
  std::vector<Counts> accepted;
  std::set<Counts> distinct;
  std::vector<Counts> polled;
  int rounds = 0;
  while (distinct.size() < 1000) {
    ASSERT_TRUE(client_->running());
    const v1::Snapshot snapshot = OneRound(requests[rounds % 2]);
    if (++rounds % 30 == 0) polled.push_back(ReadCountersOneByOne());
    if (snapshot.reason() == v1::REASON_WINDOW_EXCEEDED) continue;
    ASSERT_EQ(VerdictOf(snapshot), "accepted") << snapshot.detail();
    accepted.push_back(RecordedPackets(snapshot, kChainPort));
    distinct.insert(accepted.back());
  }
  client_->Stop();
  EXPECT_EQ(CountBroken(accepted), 0);
  EXPECT_GT(CountBroken(polled), 0);
  EXPECT_THAT(accepted.back(), testing::Each(testing::Gt(50)));
  for (const char* slb : {"slb0", "slb1"}) {
    Await("both SLBs in use", [&] { return Counter(slb, "forwarded") > 100; });
  }
  fmt::print("{} rounds, {} accepted, {} inconsistent; {} of {} polls inconsistent\n", rounds,
             accepted.size(), CountBroken(accepted), CountBroken(polled), polled.size());
}

TEST_F(ConsistencyTest, LateInitsAreRejectedAndReallyWereInconsistent) {
  StartChain({.slow_slb_delay = 20ms});
  v1::TakeSnapshotRequest request = Request();
  request.set_switch_mode(v1::SWITCH_MODE_IMMEDIATE);
  request.set_return_rejected_state(true);
  std::vector<Counts> rejected;
  for (int i = 0; i < 100; ++i) {
    const v1::Snapshot snapshot = OneRound(request);
    ASSERT_EQ(snapshot.reason(), v1::REASON_WINDOW_EXCEEDED) << snapshot.detail();
    ASSERT_GE(Nanos(snapshot.slbs(1).latest_ns()), 40ms);
    rejected.push_back(RecordedPackets(snapshot, kChainPort));
    // What may be inconsistent is never stored.
    ASSERT_FALSE(Must(admin().GetSnapshot(snapshot.id())).backends(0).recorders(0).has_traffic());
  }
  client_->Stop();
  EXPECT_GT(CountBroken(rejected), 0);
  fmt::print("{} of {} rejected snapshots were inconsistent\n", CountBroken(rejected),
             rejected.size());
}

// Nothing enforces this tau_min, and the client answers as fast as it can.
TEST_F(ConsistencyTest, HoldsWithNoDelayAndACalibratedTauMin) {
  StartChain({.client_delay = 0ns});
  std::vector<Counts> accepted;
  const v1::WatchSummary summary =
      WatchAccepted(WatchRequest(2000), 5000, [&](const v1::Snapshot& snapshot) {
        accepted.push_back(RecordedPackets(snapshot, kChainPort));
      });
  client_->Stop();
  EXPECT_EQ(CountBroken(accepted), 0);
  EXPECT_GT(std::set(accepted.begin(), accepted.end()).size(), 1000);
  EXPECT_GT(summary.distinct_states(), 500);
  fmt::print("tau_min {}: {} of {} accepted, {} inconsistent\n",
             FormatDuration(Nanos(summary.tau_min_ns())), summary.accepted(), summary.issued(),
             CountBroken(accepted));
}

}  // namespace
}  // namespace beaver::test
