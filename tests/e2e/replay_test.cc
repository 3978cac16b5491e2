#include "tests/e2e/lab_fixture.h"
#include "tests/support/packets.h"

namespace beaver::test {
namespace {

class ReplayTest : public testing::Test {
 protected:
  Output Replay(const std::string& backends, const std::string& capture, const Command& more) {
    Command command = {
        Program("beaver-slb"),
        "replay",
        "--in",
        folder_.Write("in, odd=name.pcap", capture),
        "--services",
        folder_.Write(
            "services.yaml",
            "groups:\n- name: web\n  services: [{vip: 203.0.113.10, protocol: tcp, port: 80}]\n"
            "  backends: [" +
                backends + "]\n")};
    command.insert(command.end(), more.begin(), more.end());
    return Must(lab::Run(command));
  }

  const std::string a_ = "{name: a, address: 198.18.1.10}";
  const std::string b_ = "{name: b, address: 198.18.1.11, weight: 3}";
  TempFolder folder_;
  const Path out_ = folder_.path() / "out.pcap";
};

TEST_F(ReplayTest, WritesWhatItForwardsAndCountsTheRest) {
  const Bytes good = IpPacket{.payload = Bytes(3000, 1)}.Build();
  const Output output =
      Replay(a_,
             ToPcap({Bytes(5), Frame(good), Frame(IpPacket{.destination_port = 81}.Build()),
                     Frame(IpPacket{.payload = Bytes(30000)}.Build())}),
             {"--out", out_, "--sid", "18446744073709551615", "--mtu", "9000"});
  ASSERT_EQ(output.exit_code, 0) << output.err;
  EXPECT_EQ(output.out, "drop_bad_buffer 1\ndrop_no_service 1\ndrop_truncated 1\nforwarded 1\n");
  const std::vector<Bytes> frames = FromPcap(Must(ReadFile(out_)));
  ASSERT_EQ(frames.size(), 1);
  const Wrapping expected{.sid = UINT64_MAX,
                          .source_port = static_cast<uint16_t>(ReadNumber(frames[0], 34, 2))};
  EXPECT_EQ(frames[0], Frame(expected.Around(good), kMacTwo, kMacOne));
}

TEST_F(ReplayTest, TwoSlbsAgreeWhateverTheOrderOfTheBackends) {
  std::vector<Bytes> flows;
  for (uint16_t port = 1; port <= 10000; ++port) {
    flows.push_back(Frame(IpPacket{.source_port = port}.Build()));
  }
  Replay(a_ + "," + b_, ToPcap(flows), {"--out", out_});
  const std::vector<Bytes> first = FromPcap(Must(ReadFile(out_)));
  Replay(b_ + "," + a_, ToPcap(flows), {"--out", out_});
  EXPECT_TRUE(first == FromPcap(Must(ReadFile(out_))));
  ASSERT_EQ(first.size(), flows.size());
  EXPECT_NEAR(std::ranges::count(first, 11, [](const Bytes& frame) { return frame[33]; }), 7500,
              200);
}

TEST_F(ReplayTest, ALoopEndsWithItsRate) {
  const Output output = Replay(a_, ToPcap({Frame(IpPacket{}.Build())}), {"--loop", "0.2"});
  EXPECT_THAT(output.out, testing::MatchesRegex("forwarded [0-9]+\n[0-9]+\\.[0-9][0-9] Mpps\n"))
      << output.err;
}

TEST_F(ReplayTest, VariedPortsMakeNewFlows) {
  const std::string capture = ToPcap({Frame(IpPacket{}.Build())});
  Command options = {"--loop", "0.2", "--flows", "1", "--snapshot-rate", "65536"};
  EXPECT_THAT(Replay(a_, capture, options).out,
              AllOf(HasSubstr("Mpps"), Not(HasSubstr("flow_table_full"))));
  options.insert(options.end(), {"--vary-ports", "100"});
  EXPECT_THAT(Replay(a_, capture, options).out, HasSubstr("flow_table_full"));
  EXPECT_THAT(Replay(a_, capture, {"--out", out_, "--workers", "2"}).err, HasSubstr("--loop"));
}

TEST_F(ReplayTest, RefusesBadInputAndLosesNothing) {
  const std::string capture = ToPcap({Frame(IpPacket{}.Build())});
  const Command to_out = {"--out", folder_.Write("out.pcap", "precious")};
  EXPECT_THAT(Replay(a_ + "," + a_, capture, to_out).err,
              HasSubstr("services.yaml:4: backend \"a\" is already"));
  EXPECT_THAT(Replay(a_, "not a capture at all, really", to_out).err,
              HasSubstr("unknown file format"));
  EXPECT_THAT(Replay(a_, capture.substr(0, 50), to_out).err, HasSubstr("truncated"));
  EXPECT_THAT(Replay(a_, ToPcap({}), {"--loop", "1"}).err, HasSubstr("at least one frame"));
  EXPECT_THAT(Replay(a_, capture, {"--out", folder_.path() / "in, odd=name.pcap"}).err,
              HasSubstr("would overwrite"));
  const SmallDisk disk(folder_.path() / "disk", 4096);
  EXPECT_THAT(Replay(a_, ToPcap(std::vector(100, Frame(IpPacket{}.Build()))),
                     {"--out", disk.path() / "out"})
                  .err,
              HasSubstr("is incomplete"));
  EXPECT_EQ(Replay(a_, capture, {}).exit_code, 2);
  EXPECT_EQ(Must(ReadFile(out_)), "precious");
}

}  // namespace
}  // namespace beaver::test
