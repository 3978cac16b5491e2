// Runs the loaded BPF programs on single packets, with BPF_PROG_TEST_RUN.

#include "backend-xdp/datapath.h"

#include <bpf/bpf.h>
#include <linux/pkt_cls.h>
#include <poll.h>
#include <sys/mman.h>

#include <thread>

#include "backend-xdp/bpf_options.h"
#include "backend-xdp/kernel_recorder.h"
#include "tests/support/matchers.h"
#include "tests/support/packets.h"

namespace beaver::test {
namespace {

using backend::Datapath;
using backend::KernelRecorder;

constexpr const char* kSelf = "198.18.1.10";
constexpr const char* kPeer = "198.18.1.11";
constexpr const char* kAbsentPeer = "198.18.1.12";
constexpr const char* kTheVip = "203.0.113.10";

class DatapathTest : public testing::Test {
 protected:
  struct Fate {
    int verdict = 0;
    Bytes out;
    std::string counted;  // The names of the counters that moved.
  };

  void Load(uint32_t count_rows = 64, bool by_client = true) {
    datapath_ = Must(Datapath::Load({7422, count_rows, by_client}));
    Must(datapath_->Configure({.group = GroupId(1),
                               .generation = Generation(10),
                               .reserved = SnapshotId(1'000'000),
                               .geneve_port = 6081,
                               .controller = {Ip("198.18.2.2"), 7420},
                               .address = Ip(kSelf),
                               .services = {{Ip(kTheVip), v1::PROTOCOL_TCP, 80}},
                               .vips = {Ip(kTheVip)},
                               .slbs = {Ip("198.18.0.10")},
                               .peers = {Ip(kPeer), Ip(kAbsentPeer)},
                               .member_peers = {Ip(kPeer)},
                               .ignore = {{v1::PROTOCOL_TCP, 22, 0, {}},
                                          {v1::PROTOCOL_UNSPECIFIED, 0, 53, {}},
                                          {v1::PROTOCOL_ICMP, 0, 0, {Ip("198.18.7.0"), 24}}}},
                              1500));
  }

  static Fate RunProgram(int program, const Bytes& frame) {
    Fate fate{.out = Bytes(2048)};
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
  std::vector<std::string> Record(KernelRecorder& recorder) {
    const SnapshotId sid = datapath_->sid();
    datapath_->Quiesce();
    std::vector<std::string> lines;
    for (const KernelRecorder::State& state : recorder.Record(sid)) {
      std::string line = fmt::format("{}-{}:", state.ids.first.value(), state.ids.last.value());
      const v1::TrafficCounts counts = state.counts.value_or(v1::TrafficCounts());
      for (const auto& row : counts.rows()) {
        line += fmt::format(" {} {}/{}/{}", row.client(), row.packets(), row.bytes(),
                            row.connections());
      }
      if (counts.since_sid() != 0) line += fmt::format(" since {}", counts.since_sid());
      lines.push_back(state.counts.ok() ? line : line + " failed");
    }
    return lines;
  }

  std::unique_ptr<Datapath> datapath_;
};

TEST_F(DatapathTest, UnwrapsAndTrustsOnlyGoodStamps) {
  struct Case {
    std::string description;
    Wrapping wrapping;
    IpPacket inner;
    std::string bypass;
    uint64_t sid_after;
  };
  const std::vector<Case> cases = {
      {"the same id", {.sid = 10}, {}, "", 10},
      {"a lower id", {.sid = 9}, {}, "", 10},
      {"stamped zero", {.sid = 0}, {}, "bypass_stamped_zero ", 10},
      {"an SLB that is no member",
       {.source = "198.18.0.11", .sid = 11},
       {},
       "bypass_non_member ",
       10},
      {"a peer that is no member",
       {.source = kAbsentPeer, .sid = 11},
       {},
       "bypass_non_member ",
       10},
      {"the VIP as the sender", {.source = kTheVip, .sid = 11}, {}, "bypass_non_member ", 10},
      {"above the reservation", {.sid = 1'000'001}, {}, "bypass_unreserved_id ", 10},
      {"a higher id", {.sid = 11}, {.payload = Bytes(1000, 7), .tos = 0xbb}, "", 11},
      {"from a peer",
       {.source = kPeer, .sid = 15},
       {.source = kPeer, .destination = kSelf},
       "",
       15},
      {"a fragment from a peer",
       {.source = kPeer, .sid = 16},
       {.destination = kSelf, .protocol = 99, .payload = {1}, .fragment = 100},
       "",
       16},
      {"inner options", {.sid = 17}, {.ip_options = {1, 1, 1, 0}}, "", 17},
      {"the last reserved id", {.sid = 1'000'000}, {}, "", 1'000'000}};
  Load();
  for (const Case& test : cases) {
    SCOPED_TRACE(test.description);
    const Fate fate =
        RunCounted(datapath_->ingress_fd(), Frame(test.wrapping.Around(test.inner.Build())));
    EXPECT_EQ(fate.verdict, XDP_PASS);
    EXPECT_EQ(fate.out, Frame(test.inner.Build()));
    EXPECT_EQ(fate.counted, test.bypass + "unwrapped");
    EXPECT_EQ(datapath_->sid().value(), test.sid_after);
  }
}

TEST_F(DatapathTest, LeavesOtherPacketsUntouched) {
  const auto direct = [](uint8_t protocol, uint16_t from, uint16_t to,
                         const std::string& source = "198.19.0.2") {
    return Frame(IpPacket{source, kSelf, protocol, from, to}.Build());
  };
  const auto icmp6 = [](uint8_t type) {
    return Frame(IpPacket{
        .source = "fe80::1", .destination = "ff02::1", .protocol = 58, .payload = Bytes(8, type)}
                     .Build());
  };
  const Bytes wrapped = Frame(Wrapping{.sid = 11}.Around(IpPacket{}.Build()));
  const std::string bypass = "bypass_unstamped";
  const std::vector<std::tuple<std::string, Bytes, std::string>> cases = {
      {"ARP", Arp(1, kMacTwo, "198.18.1.1", {}, kSelf), "exempt"},
      {"LLDP", Ethernet(0x88cc, Bytes(50)), "exempt"},
      {"a neighbour solicitation", icmp6(135), "exempt"},
      {"the controller's stream", direct(kTcp, 7420, 40000, "198.18.2.2"), "exempt"},
      {"MARK", direct(kUdp, 7420, 7422, "198.18.2.2"), "exempt"},
      {"SSH", direct(kTcp, 40000, 22), "exempt"},
      {"SSH over IPv6", Frame(IpPacket{"2001:db8::1", "2001:db8::2", kTcp, 40000, 22}.Build()),
       "exempt"},
      {"a DNS answer", direct(kUdp, 53, 40000), "exempt"},
      {"ping from the ignored subnet", direct(kIcmp, 0, 0, "198.18.7.9"), "exempt"},
      {"ping from elsewhere", direct(kIcmp, 0, 0, "198.18.8.9"), bypass},
      {"ping over IPv6", icmp6(128), bypass},
      {"straight to the service", direct(kTcp, 40000, 80), bypass},
      {"straight to the VIP, from port 53", Frame(IpPacket{.source_port = 53}.Build()), bypass},
      {"SSH's port as the source", direct(kTcp, 22, 80), bypass},
      {"UDP to SSH's port", direct(kUdp, 40000, 22), bypass},
      {"the controller's port, another host", direct(kTcp, 7420, 80), bypass},
      {"a peer, unwrapped", direct(kTcp, 40000, 80, kPeer), bypass},
      {"a VLAN tag", Ethernet(0x8100, Bytes(50)), bypass},
      {"another VNI", Patched(wrapped, 48, {2}), bypass},
      {"another option", Patched(wrapped, 52, {2}), bypass},
      {"Ethernet in Geneve", Patched(wrapped, 44, {0x65, 0x58}), bypass},
      {"another port", Patched(wrapped, 37, {0}), bypass},
      {"Geneve for another host", Patched(wrapped, 33, {99}), bypass},
      {"a fragment of Geneve", Patched(wrapped, 20, {0x20}), bypass},
      {"half a Geneve header", Resized(wrapped, 61), bypass},
      {"half a TCP header", Resized(direct(kTcp, 40000, 22), 40), "bypass_malformed"}};
  Load();
  for (const auto& [description, frame, counted] : cases) {
    SCOPED_TRACE(description);
    const Fate fate = RunCounted(datapath_->ingress_fd(), frame);
    EXPECT_EQ(fate.verdict, XDP_PASS);
    EXPECT_EQ(fate.out, frame);
    EXPECT_EQ(fate.counted, counted);
  }
  EXPECT_EQ(datapath_->sid(), SnapshotId(10));
}

TEST_F(DatapathTest, DropsWhatItMustNotUnwrap) {
  const Bytes inner = IpPacket{.payload = Bytes(10)}.Build();
  const std::vector<std::pair<Bytes, std::string>> cases = {
      {IpPacket{.destination = kPeer}.Build(), "drop_foreign_inner"},
      {IpPacket{.destination = "203.0.113.11"}.Build(), "drop_foreign_inner"},
      {Resized(inner, 19), "drop_bad_inner"},
      {Resized(inner, 45), "drop_bad_inner"},
      {Patched(inner, 0, {0x41}), "drop_bad_inner"}};
  Load();
  for (const auto& [packet, counted] : cases) {
    const Fate fate =
        RunCounted(datapath_->ingress_fd(), Frame(Wrapping{.sid = 11}.Around(packet)));
    EXPECT_EQ(fate.verdict, XDP_DROP);
    EXPECT_EQ(fate.counted, counted);
  }
  EXPECT_EQ(datapath_->sid(), SnapshotId(10));
}

TEST_F(DatapathTest, WrapsWhatStaysInTheGroup) {
  const std::vector<IpPacket> cases = {
      {.source = kSelf, .destination = kPeer, .payload = Bytes(1412), .tos = 0xbb, .ttl = 3},
      {.source = kSelf, .destination = kTheVip, .protocol = kUdp},
      {.source = kTheVip, .destination = kPeer},
      {.source = kSelf,
       .destination = kPeer,
       .protocol = kIcmp,
       .payload = Bytes(8),
       .fragment = 0x2000}};
  Load();
  Must(datapath_->RaiseSid(SnapshotId(77)));
  for (const IpPacket& packet : cases) {
    const Fate fate = RunCounted(datapath_->egress_fd(), Frame(packet.Build()));
    const Wrapping expected{
        .source = kSelf,
        .destination = packet.destination,
        .sid = 77,
        .source_port = static_cast<uint16_t>(ReadNumber(fate.out, 34, 2) | 0xc000),
        .tos = static_cast<uint8_t>(packet.tos & 0xfc)};
    EXPECT_EQ(fate.verdict, TC_ACT_UNSPEC);
    EXPECT_EQ(fate.out, Frame(expected.Around(packet.Build())));
    EXPECT_EQ(fate.counted, "wrapped");
  }
}

TEST_F(DatapathTest, SendsTheRestAsItIsButForTheVipsMss) {
  const auto syn = [](const std::string& source, uint16_t mss) {
    return IpPacket{
        .source = source,
        .destination = "198.19.0.2",
        .tcp_flags = kSyn | kAck,
        .tcp_options = {2, 4, static_cast<uint8_t>(mss >> 8), static_cast<uint8_t>(mss)}};
  };
  const std::vector<std::tuple<IpPacket, std::optional<IpPacket>, std::string>> cases = {
      {{.source = kTheVip, .destination = "198.19.0.2"}, {}, ""},
      {{.source = kSelf, .destination = kAbsentPeer}, {}, ""},
      {{.source = kSelf, .destination = "198.18.0.10"}, {}, ""},
      {{.source = kSelf, .destination = kPeer, .payload = Bytes(1413)}, {}, "unwrappable"},
      {syn(kTheVip, 1460), syn(kTheVip, 1412), ""},
      {syn(kTheVip, 1200), {}, ""},
      {syn(kSelf, 1460), {}, ""}};
  Load();
  for (const auto& [in, out, counted] : cases) {
    const Fate fate = RunCounted(datapath_->egress_fd(), Frame(in.Build()));
    EXPECT_EQ(fate.verdict, TC_ACT_UNSPEC);
    EXPECT_EQ(fate.out, Frame(out.value_or(in).Build()));
    EXPECT_EQ(fate.counted, counted);
  }
}

TEST_F(DatapathTest, SignalsCutsAndDatesBypasses) {
  Load();
  pollfd signal{datapath_->cut_fd(), POLLIN, 0};
  Deliver(10);
  EXPECT_EQ(poll(&signal, 1, 0), 0);
  Deliver(11);
  EXPECT_EQ(poll(&signal, 1, 10000), 1);
  EXPECT_FALSE(datapath_->LastBypass());

  const backend::KernelTime before = datapath_->Now();
  Deliver(0);
  const backend::SeenBypass bypass = datapath_->LastBypass().value();
  EXPECT_TRUE(before <= bypass.time && bypass.time <= datapath_->Now());
  EXPECT_EQ(bypass.kind, BEAVER_BYPASS_STAMPED_ZERO);
  EXPECT_EQ(bypass.source, Ip("198.18.0.10"));
}

TEST_F(DatapathTest, RecordsEachStateAsTheSumBelowItsId) {
  Load();
  KernelRecorder recorder(*datapath_, 32);
  EXPECT_THAT(Record(recorder), ElementsAre("1-10:"));
  Deliver(10, {.tcp_flags = kSyn});
  Deliver(10, {.destination_port = 81});  // No service.
  Deliver(12, {.payload = Bytes(60)});
  Deliver(11, {.source = "198.19.0.3"});  // Late, so after the cut for 12.
  Deliver(15);
  EXPECT_THAT(Record(recorder), ElementsAre("11-12: 198.19.0.2 1/40/1",
                                            "13-15: 198.19.0.2 2/140/1 198.19.0.3 1/40/0"));
  EXPECT_THAT(Record(recorder), IsEmpty());
  Must(datapath_->RaiseSid(SnapshotId(16)));
  EXPECT_THAT(Record(recorder), ElementsAre("16-16: 198.19.0.2 3/180/1 198.19.0.3 1/40/0"));
}

TEST_F(DatapathTest, FailsEveryStateThatLacksACountThenStartsAgain) {
  Load(2);
  KernelRecorder recorder(*datapath_, 32);
  Record(recorder);
  Deliver(10, {.source = "198.19.0.2"});
  Deliver(10, {.source = "198.19.0.3"});
  Deliver(11);  // Lost, so 12 cannot be right either.
  EXPECT_THAT(Record(recorder), ElementsAre("11-11: failed"));
  Deliver(12);
  EXPECT_THAT(Record(recorder), ElementsAre("12-12: failed"));
  Deliver(13);
  EXPECT_THAT(Record(recorder), ElementsAre("13-13: 198.19.0.2 1/40/0 since 12"));
}

TEST_F(DatapathTest, BoundsItsTotals) {
  Load();
  KernelRecorder recorder(*datapath_, 1);
  Deliver(10, {.source = "198.19.0.3"});
  Deliver(11);
  Deliver(12);
  EXPECT_THAT(Record(recorder), ElementsAre("1-12: failed"));
}

TEST_F(DatapathTest, LosesNoCountWhileOtherCpusCutAndCount) {
  constexpr int kPerThread = 5000;
  Load(4 * kPerThread, false);
  KernelRecorder recorder(*datapath_, 32);
  std::atomic<int> running = 2;
  const auto send = [&] {
    for (int i = 0; i < kPerThread; ++i) Deliver(10 + i / 4);
    --running;
  };
  {
    const std::jthread one(send);
    const std::jthread other(send);
    while (running > 0) Record(recorder);
  }
  Must(datapath_->RaiseSid(SnapshotId(999'999)));
  EXPECT_THAT(Record(recorder).back(), testing::EndsWith(" 10000/400000/0"));
}

TEST_F(DatapathTest, ProgramsCanReadTheIdButNotWriteIt) {
  Load();
  const int fd = datapath_->page_fd();
  EXPECT_EQ(mmap(nullptr, 8, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0), MAP_FAILED);
  void* page = mmap(nullptr, 8, PROT_READ, MAP_SHARED, fd, 0);
  ASSERT_NE(page, MAP_FAILED);
  EXPECT_NE(mprotect(page, 8, PROT_READ | PROT_WRITE), 0);
  Deliver(12);
  EXPECT_EQ(static_cast<const wire::SharedPage*>(page)->sid, 12);
  munmap(page, 8);
}

}  // namespace
}  // namespace beaver::test
