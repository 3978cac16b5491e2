// One client sends one request at a time, so its requests form one causal chain. A consistent
// snapshot must hold exactly the first k of them, for some k.
#pragma once

#include <deque>
#include <nlohmann/json.hpp>
#include <random>

#include "tests/e2e/background_client.h"
#include "tests/e2e/loaded_lab.h"
#include "tests/support/packets.h"

namespace beaver::test {

inline constexpr uint16_t kChainPort = 7;
using Counts = std::vector<uint64_t>;

class ChainLabTest : public LoadedLabTest {
 protected:
  void StartChain(lab::Spec spec, const char* app = "none") {
    spec.app = app;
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

}  // namespace beaver::test
