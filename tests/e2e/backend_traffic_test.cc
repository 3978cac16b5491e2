// Real TCP and UDP over every path, with each DPDK driver and XDP mode of the lab.

#include <absl/strings/str_replace.h>

#include "tests/e2e/lab_fixture.h"
#include "tests/e2e/sockets.h"
#include "tests/support/packets.h"

namespace beaver::test {
namespace {

constexpr uint16_t kEchoPort = 9000;

class TrafficTest : public LabTest,
                    public testing::WithParamInterface<std::pair<std::string, std::string>> {
 protected:
  void SetUp() override {
    StartLab({.pmd = GetParam().first, .xdp_mode = GetParam().second});
    AddService(v1::PROTOCOL_TCP, kEchoPort);
    for (const char* host : {"backend0", "backend1", "backend2"}) {
      for (const int type : {SOCK_STREAM, SOCK_DGRAM}) {
        servers_.emplace_back(lab(), host, type, Endpoint{IpAddress::FromV4(0), kEchoPort},
                              std::identity());
      }
    }
  }

  void ExpectNoBypass() {
    EXPECT_EQ(VerdictOf(Decided()), "accepted");
    AddService(v1::PROTOCOL_TCP, kEchoPort + 1);  // Each member reports as it confirms.
    OneRound();
    for (const char* host : {"backend0", "backend1", "backend2"}) {
      const v1::MemberStatus member = Member(host);
      EXPECT_EQ(member.datapath(), "xdp_" + GetParam().second);
      for (const auto& [name, count] : member.counters()) {
        EXPECT_THAT(name, AnyOf("wrapped", "unwrapped", "exempt", HasSubstr("probe_"),
                                HasSubstr("datagram_")))
            << host;
      }
    }
  }

  std::deque<TestServer> servers_;
};

TEST_P(TrafficTest, BulkDataCrossesEveryPathStampedAndWhole) {
  const std::string bulk = RandomText(4 << 20);
  const Endpoint peer{Ip("198.18.1.11"), kEchoPort};
  const Endpoint vip{Ip(kVip), kEchoPort};
  EXPECT_TRUE(Ask(lab(), "backend0", SOCK_STREAM, peer, bulk) == bulk);
  EXPECT_TRUE(Ask(lab(), "client", SOCK_STREAM, vip, bulk) == bulk);
  for (int i = 0; i < 4; ++i) EXPECT_TRUE(Ask(lab(), "backend0", SOCK_STREAM, vip, bulk) == bulk);
  for (const size_t size : {1424, 1425, 1472, 20000}) {
    EXPECT_TRUE(Ask(lab(), "backend0", SOCK_DGRAM, peer, RandomText(size)) == RandomText(size))
        << size;
  }
  // Through an SLB, and so to all three, itself included.
  EXPECT_THAT(Fetch(60, "backend0"), ElementsAre("backend0", "backend1", "backend2"));
  ExpectNoBypass();
  EXPECT_GT(Counter("backend0", "wrapped"), 0);
}

INSTANTIATE_TEST_SUITE_P(Modes, TrafficTest,
                         testing::Values(std::pair("af_xdp", "native"),
                                         std::pair("af_packet", "generic")),
                         [](const auto& info) {
                           return info.param.first + "_" + info.param.second;
                         });

using PeerStampTest = LabTest;

// slb1 never gets its INIT, so no MARK is sent: a backend can only learn the id from a packet.
TEST_F(PeerStampTest, APacketFromAPeerCausesTheCut) {
  StartLab();
  Reconfigure([](v1::Services& services) {
    for (const int i : {1, 2}) services.mutable_groups(0)->mutable_backends(i)->set_weight(0);
  });
  MustOn("slb1",
         {"nft",
          "table ip t { chain c { type filter hook input priority 0; udp dport 7421 drop; }; }"});
  Background("client", {"wrk", "-t1", "-c32", "-d200s", "http://203.0.113.10/"});
  Background("backend0", {"wrk", "-t1", "-c1", "-d200s", "http://198.18.1.11/"});
  v1::TakeSnapshotRequest request = Request();
  request.set_switch_mode(v1::SWITCH_MODE_IMMEDIATE);
  request.set_timeout_ns(Nanos(300ms).count());
  Await("backend1 to cut", [&] {
    const v1::Snapshot snapshot = OneRound(request);
    EXPECT_EQ(snapshot.reason(), v1::REASON_SLB_MISSING);
    EXPECT_FALSE(snapshot.backends(2).finished());
    return snapshot.backends(0).finished() && snapshot.backends(1).finished();
  });
}

using WorkersTest = LabTest;

TEST_F(WorkersTest, TwoWorkersServeTwoQueues) {
  StartLab({.slbs = 1, .pmd = "af_packet"});
  Must(lab().Stop("slb0"));
  const Path file = FolderOf("slb0") / "slb.yaml";
  Must(WriteFile(file, "workers: 2\n" + absl::StrReplaceAll(Must(ReadFile(file)),
                                                            {{"(0,1)@", "(0-2)@"},
                                                             {"framecnt", "qpairs=2,framecnt"}})));
  Must(lab().Start("slb0"));
  // The kernel hashes flows over both queues, so a worker that did nothing would fail half of
  // these.
  EXPECT_EQ(Fetch(200).size(), 3);
  EXPECT_THAT(Must(ReadFile(FolderOf("slb0") / "slb.log")), HasSubstr("running 2 worker(s)"));
  Reconfigure(
      [](v1::Services& services) { services.mutable_groups(0)->mutable_backends()->RemoveLast(); });
  EXPECT_EQ(Fetch(200).size(), 2);
  AwaitVerdict("accepted");
}

}  // namespace
}  // namespace beaver::test
