// Runs the loaded BPF programs on single packets, with BPF_PROG_TEST_RUN.
#pragma once

#include <bpf/bpf.h>

#include "backend-xdp/datapath/bpf_options.h"
#include "backend-xdp/recorders/kernel/traffic_counter.h"
#include "common/model/traffic_steps.h"
#include "tests/support/matchers.h"
#include "tests/support/sample_traffic.h"

namespace beaver::test {

using backend::Datapath;
using backend::TrafficCounter;

inline constexpr const char* kSelf = "198.18.1.10";
inline constexpr const char* kPeer = "198.18.1.11";
inline constexpr const char* kAbsentPeer = "198.18.1.12";
inline constexpr const char* kSelfIpv6 = "2001:db8:1::10";
inline constexpr const char* kPeer6 = "2001:db8:1::11";
inline constexpr const char* kTheVip = "203.0.113.10";

class DatapathTest : public testing::Test {
 protected:
  struct Fate {
    int verdict = 0;
    Bytes out;
    std::string counted;  // The names of the counters that moved.
  };

  void Load(uint32_t count_rows = 64, bool by_client = true) {
    datapath_ = Must(Datapath::Load({7422, count_rows, by_client, 7432}));
    Must(datapath_->Configure(plan_, 1500));
  }

  void BeIpv6() {
    plan_.address = Ip(kSelfIpv6);
    plan_.member_peers.push_back(Ip(kPeer6));
  }

  Fate Receive(const Bytes& inner, const Wrapping& wrapping = {.sid = 10}) {
    return RunCounted(datapath_->ingress_fd(), Frame(wrapping.Around(inner)));
  }
  Fate Transmit(const Bytes& packet) { return RunCounted(datapath_->egress_fd(), Frame(packet)); }

  static Fate RunProgram(int program, const Bytes& frame) {
    Fate fate{.out = Bytes(16384)};
    backend::BpfOptions<bpf_test_run_opts> run;
    run.data_in = frame.data();
    run.data_size_in = frame.size();
    run.data_out = fate.out.data();
    run.data_size_out = fate.out.size();
    EXPECT_EQ(bpf_prog_test_run_opts(program, &run), 0);
    fate.verdict = static_cast<int>(run.retval);
    fate.out.resize(run.data_size_out);
    return fate;
  }

  Fate RunCounted(int program, const Bytes& frame) {
    auto before = datapath_->ReadCounters();
    Fate fate = RunProgram(program, frame);
    for (const auto& [name, count] : datapath_->ReadCounters()) {
      if (count != before[name]) fate.counted += (fate.counted.empty() ? "" : " ") + name;
    }
    return fate;
  }

  void Deliver(uint64_t sid, const IpPacket& packet = {}) {
    RunProgram(datapath_->ingress_fd(), Frame(Wrapping{.sid = sid}.Around(packet.Build())));
  }

  // Each state as "first-last: client packets/bytes/connections ...".
  std::vector<std::string> Record(TrafficCounter& recorder) {
    const SnapshotId sid = datapath_->sid();
    datapath_->Quiesce();
    std::vector<std::string> lines;
    const std::optional<v1::RecordedState> all = recorder.Record(sid);
    if (!all) return lines;
    EXPECT_TRUE(StepsAreSound(all->result().traffic(), all->steps()));
    for (const v1::RecordedState& state : WithoutSteps(*all)) {
      std::string line = fmt::format("{}-{}:", state.first(), state.last());
      const v1::TrafficCounts& counts = state.result().traffic();
      for (const auto& row : counts.rows()) {
        line += fmt::format(" {} {}/{}/{}", row.client(), row.packets(), row.bytes(),
                            row.connections());
      }
      if (counts.since_sid() != 0) line += fmt::format(" since {}", counts.since_sid());
      lines.push_back(state.result().error().empty() ? line : line + " failed");
    }
    return lines;
  }

  backend::HostPlan plan_{
      .group = GroupId(1),
      .generation = Generation(10),
      .reserved = SnapshotId(1'000'000),
      .geneve_port = 6081,
      .controller = {Ip("198.18.2.2"), 7420},
      .other_controllers = {{Ip("198.18.2.3"), 7420}},
      .address = Ip(kSelf),
      .services = {{{Ip(kTheVip), v1::PROTOCOL_TCP, 80}}, {{Ip(kVip6), v1::PROTOCOL_TCP, 80}}},
      .vips = {Ip(kTheVip), Ip(kVip6)},
      .slbs = {Ip("198.18.0.10"), Ip(kSelf6)},
      .peers = {Ip(kPeer), Ip(kAbsentPeer)},
      .member_peers = {Ip(kPeer)},
      .ignore = {{v1::PROTOCOL_TCP, 22, 0, {}},
                 {v1::PROTOCOL_UNSPECIFIED, 0, 53, {}},
                 {v1::PROTOCOL_ICMP, 0, 0, {Ip("198.18.7.0"), 24}}}};
  std::unique_ptr<Datapath> datapath_;
};

}  // namespace beaver::test
