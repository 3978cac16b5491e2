// What NICs and their drivers do to a frame before XDP sees it.

#include <poll.h>

#include "backend-xdp/datapath/datapath_fixture.h"
#include "backend-xdp/datapath/libbpf_log.h"
#include "beaver.skel.h"

namespace beaver::test {
namespace {

constexpr uint32_t kTestDevice = 1;  // A test run's packets come from loopback.

using FrameTest = DatapathTest;

TEST_F(FrameTest, APacketThatIsSentBackGetsItsStrippedTagsAgain) {
  const Bytes packet = IpPacket{}.Build();
  const Bytes arriving = Frame(Wrapping{.source_port = 0x8123}.Around(packet));
  const Bytes back =
      Frame(Wrapping{kSelf, "198.18.0.10", 1, 1, 0xc123}.Around(packet), kMacTwo, kMacOne);
  const auto returned = [&](const Bytes& frame) {
    const Fate fate = RunProgram(datapath_->ingress_fd(), frame);
    EXPECT_EQ(fate.verdict, XDP_TX);
    return fate.out;
  };
  Load();
  Must(datapath_->SetDevices({.wire_tags = {{kTestDevice, {0x8100'0005}}}}));
  EXPECT_EQ(returned(arriving), Tagged(back, 5));
  EXPECT_EQ(returned(Tagged(arriving, 5)), Tagged(back, 5));
  Must(datapath_->SetDevices({.wire_tags = {{kTestDevice, {0x88a8'0006, 0x8100'0005}}}}));
  const Bytes both = Tagged(Tagged(back, 5), 6, 0x88a8);
  EXPECT_EQ(returned(arriving), both);
  EXPECT_EQ(returned(Tagged(arriving, 5)), both);
  EXPECT_EQ(returned(Tagged(Tagged(arriving, 5), 6, 0x88a8)), both);
  Must(datapath_->SetDevices({.wire_tags = {{kTestDevice + 1, {0x8100'0005}}}}));
  EXPECT_EQ(returned(arriving), back);
}

TEST_F(FrameTest, OnlyAnIgnoredVlanIsNoBypass) {
  Load();
  Must(datapath_->SetDevices({.ignored = {{kTestDevice, 20}, {kTestDevice + 1, 30}}}));
  const Bytes frame = Frame(IpPacket{.destination = kSelf}.Build());
  const auto counted = [&](const Bytes& bytes) {
    return RunCounted(datapath_->ingress_fd(), bytes).counted;
  };
  EXPECT_EQ(counted(Tagged(frame, 20)), "exempt");
  EXPECT_EQ(counted(Tagged(frame, 0xe000 | 20)), "exempt");  // With a priority.
  for (const Bytes& other :
       {frame, Tagged(frame, 30), Tagged(Tagged(frame, 20), 10), Tagged(frame, 20, 0x88a8)}) {
    EXPECT_EQ(counted(other), "bypass_unstamped");
  }
}

TEST_F(FrameTest, TheHostsOwnFrameIsNoBypassWhenItComesBack) {
  Load();
  Must(datapath_->SetDevices({.own_macs = {kMacOne}}));
  const Bytes reply = IpPacket{kTheVip, "198.19.0.2"}.Build();
  EXPECT_EQ(RunCounted(datapath_->ingress_fd(), Frame(reply, kMacTwo, kMacOne)).counted, "exempt");
  for (const MacAddress& from : {kMacOne, kMacTwo}) {
    EXPECT_EQ(RunCounted(datapath_->ingress_fd(), Frame(reply, kMacOne, from)).counted,
              "bypass_unstamped");
  }
}

TEST_F(FrameTest, ChecksTheInnerChecksumWhereTheKernelWouldNot) {
  Load();
  std::vector<IpPacket> packets = {Icmp("198.19.0.1", kTheVip, 8, 0, 1, {1, 2, 3}),
                                   Icmp(kClient6, kVip6, 128, 0, 1, {1, 2, 3}),
                                   {.payload = {1}, .ip_options = {1, 1, 1, 0}},
                                   {.source = kClient6,
                                    .destination = kVip6,
                                    .payload = {1},
                                    .extensions = EveryExtensionHeader()}};
  for (const size_t size : {1, 2, 43, 44, 45, 1400, 2027, 2028, 2029, 4100, 8900}) {
    Bytes payload(size);
    for (size_t i = 0; i < size; ++i) payload[i] = i * 7 + size;
    for (const uint8_t protocol : {kTcp, kUdp}) {
      packets.push_back({.protocol = protocol, .payload = payload});
      packets.push_back(
          {.source = kClient6, .destination = kVip6, .protocol = protocol, .payload = payload});
    }
  }
  for (const IpPacket& packet : packets) {
    const Bytes sound = packet.Build();
    SCOPED_TRACE(fmt::format("{} bytes of protocol {}", sound.size(), packet.protocol));
    const Bytes corrupt = Patched(sound, sound.size() - 1, {static_cast<uint8_t>(~sound.back())});
    Must(datapath_->SetDevices({.verify_checksums = true}));
    EXPECT_EQ(Receive(sound).out, Frame(sound));
    const Fate fate = Receive(corrupt, {.sid = 11});
    EXPECT_EQ(fate.verdict, XDP_DROP);
    EXPECT_EQ(fate.counted, "drop_bad_checksum");
    Must(datapath_->SetDevices({}));
    EXPECT_EQ(Receive(corrupt).counted, "unwrapped");
  }
  EXPECT_EQ(datapath_->sid(), SnapshotId(10));
}

TEST_F(FrameTest, PassesWhatHasNoFinishedChecksum) {
  Load();
  Must(datapath_->SetDevices({.verify_checksums = true}));
  const Bytes tcp = IpPacket{.payload = Bytes(10, 1)}.Build();
  Bytes pseudo_header = Slice(tcp, 12, 8);
  pseudo_header.insert(pseudo_header.end(), {0, kTcp, 0, 30});
  Bytes unfinished = Checksum(pseudo_header);
  for (uint8_t& byte : unfinished) byte = ~byte;
  std::vector<Bytes> packets = Fragments({.protocol = kUdp, .payload = Bytes(40, 1)}, 24);
  packets.push_back(Patched(tcp, 36, unfinished));
  packets.push_back(IpPacket{.protocol = kUdp, .payload = {1}, .udp_checksum = false}.Build());
  for (const Bytes& packet : packets) EXPECT_EQ(Receive(packet).counted, "unwrapped");
}

TEST_F(FrameTest, TellsTheAgentOfADriverThatKeepsHeadersOutOfTheFirstBuffer) {
  Load();
  const Bytes jumbo = IpPacket{.payload = Bytes(8000)}.Build();
  EXPECT_EQ(Receive(jumbo).out, Frame(jumbo));
  EXPECT_EQ(datapath_->TakeSplittingDevice(), 0);

  const Bytes frame = Frame(Wrapping{.sid = 11}.Around(jumbo));
  const xdp_md context{.data_end = 14};
  backend::BpfOptions<bpf_test_run_opts> run;
  run.data_in = frame.data();
  run.data_size_in = frame.size();
  run.ctx_in = &context;
  run.ctx_size_in = sizeof context;
  if (bpf_prog_test_run_opts(datapath_->ingress_fd(), &run) == -EINVAL)
    GTEST_SKIP() << "NOT TESTED: this kernel cannot run a program on a short first buffer";
  pollfd signal{datapath_->filling_fd(), POLLIN, 0};
  EXPECT_EQ(poll(&signal, 1, 60'000), 1);
  EXPECT_EQ(datapath_->TakeSplittingDevice(), kTestDevice);
  EXPECT_EQ(datapath_->LastBypass().value().kind, BEAVER_BYPASS_MALFORMED);
}

TEST(VerifierTest, ItsReasonIsInTheError) {
  const backend::LibbpfLog log;
  const std::unique_ptr<beaver_bpf, decltype(&beaver_bpf__destroy)> bpf(beaver_bpf__open(),
                                                                        beaver_bpf__destroy);
  bpf_map__set_value_size(bpf->maps.vip_traffic, 8);
  const std::string error = Message(log.LoadError(-beaver_bpf__load(bpf.get())));
  EXPECT_THAT(error,
              testing::MatchesRegex("the verifier of Linux [0-9].* refuses the BPF program "
                                    "beaver_ingress: invalid access to map value.*, at `.*"));
  EXPECT_THAT(error, Not(AnyOf(HasSubstr("\n"), HasSubstr("Permission"))));
}

}  // namespace
}  // namespace beaver::test
