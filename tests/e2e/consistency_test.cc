// One client sends one request at a time, so its requests form one causal chain. A consistent
// snapshot must hold exactly the first k of them, for some k.

#include <future>
#include <nlohmann/json.hpp>
#include <numeric>
#include <random>

#include "tests/e2e/background_client.h"
#include "tests/e2e/lab_fixture.h"
#include "tests/e2e/sockets.h"
#include "tests/support/packets.h"

namespace beaver::test {
namespace {

constexpr uint16_t kChainPort = 7;
using Counts = std::vector<uint64_t>;

class ConsistencyTest : public LabTest {
 protected:
  void StartChain(lab::Spec spec) {
    spec.app = "none";
    StartLab(spec);
    AddService(v1::PROTOCOL_UDP, kChainPort);
    const Endpoint service{Ip(kVip), kChainPort};
    for (int i = 0; i < spec.backends; ++i) {
      const std::string host = "backend" + std::to_string(i);
      servers_.emplace_back(lab(), host, SOCK_DGRAM, service,
                            [i](const auto&) { return std::to_string(i); });
      MustOn(host,
             {"nft",
              fmt::format(
                  "table ip t {{ counter seen {{}}; chain c {{ type filter hook input priority 0; "
                  "udp dport {} counter name seen; }}; }}",
                  kChainPort)});
    }
    DropMarksTo({"backend1", "backend2"});
    for (int i = 0; i < 64; ++i) {
      flows_.push_back(Connected(OpenSocket(lab(), "client", SOCK_DGRAM), service));
    }
    counts_.resize(spec.backends);
    prefixes_ = {counts_};
    client_.emplace([this](int64_t) {
      const UniqueFd& flow = flows_[random_() % flows_.size()];
      SendText(flow, "?");
      ++counts_.at(std::stoi(ReceiveOnce(flow)));
      prefixes_.insert(counts_);
    });
  }

  // The client must have stopped.
  size_t CountBroken(const std::vector<Counts>& cuts) const {
    return std::ranges::count_if(cuts, [&](const Counts& cut) { return !prefixes_.contains(cut); });
  }

  // As an operator would, logging in to each in turn.
  Counts ReadCountersOneByOne() {
    Counts counts;
    for (size_t i = 0; i < servers_.size(); ++i) {
      const std::string json =
          MustOn("backend" + std::to_string(i), {"nft", "-j", "list", "counter", "t", "seen"});
      counts.push_back(nlohmann::json::parse(json)["nftables"][1]["counter"]["packets"]);
    }
    return counts;
  }

  void TearDown() override {
    client_.reset();
    LabTest::TearDown();
  }

  std::deque<TestServer> servers_;
  std::vector<UniqueFd> flows_;
  std::mt19937 random_{1};
  Counts counts_;
  std::set<Counts> prefixes_;  // The counts per backend after each request.
  std::optional<BackgroundClient> client_;
};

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
