// Backends that call a server outside the group.

#include "tests/e2e/background_client.h"
#include "tests/e2e/lab_fixture.h"
#include "tests/e2e/sockets.h"
#include "tests/support/packets.h"

namespace beaver::test {
namespace {

class OutboundTest : public LabTest {
 protected:
  void SetUp() override {
    StartLab(Roomy({.app = "none"}));
    for (const char* address : {"198.19.0.2", "2001:db8:19::2"}) {
      for (const int type : {SOCK_STREAM, SOCK_DGRAM})
        servers_.emplace_back(lab(), "client", type, Endpoint{Ip(address), 443}, std::identity());
    }
  }

  void UseVips() {
    EditConfig("    ignore:",
               "    outbound: {vip: [203.0.113.10, \"2001:db8:100::10\"], to: [0.0.0.0/0, "
               "\"2001:db8:19::/64\"]}\n    ignore:");
    for (int i = 0; i < 3; ++i)
      EditConfig("weight: 1}", fmt::format("weight: 1, outbound_ports: 2{0}000-2{0}999}}", i));
  }

  const Endpoint outside_{Ip("198.19.0.2"), 443};
  std::deque<TestServer> servers_;
};

TEST_F(OutboundTest, CallsLeaveFromTheVipOnTheBackendsOwnPorts) {
  const Command port_range = {"cat", "/proc/sys/net/ipv4/ip_local_port_range"};
  const std::string usual_range = MustOn("backend1", port_range);
  UseVips();
  Must(admin().SetDrained("backend1", true));
  const std::string bulk = RandomText(1 << 20);
  for (const Endpoint& server : {outside_, Endpoint{Ip("2001:db8:19::2"), 443}}) {
    const Endpoint local = LocalEnd(
        Connected(OpenSocket(lab(), "backend1", SOCK_DGRAM, server.address.family()), server));
    EXPECT_EQ(local.address, Ip(server.address.is_v4() ? kVip : kVip6));
    EXPECT_EQ(local.port / 1000, 21);
    EXPECT_TRUE(Ask(lab(), "backend1", SOCK_STREAM, server, bulk) == bulk);
  }
  EXPECT_TRUE(Ask(lab(), "backend1", SOCK_DGRAM, outside_, RandomText(9000)) == RandomText(9000));

  // The stream to the controller does not depend on an SLB, though its address is within `to`.
  EXPECT_EQ(LocalEnd(Connected(OpenSocket(lab(), "backend1", SOCK_DGRAM), {Ip("198.18.2.2"), 7420}))
                .address,
            Ip("198.18.1.11"));
  Must(lab().Restart("backend1"));
  Must(lab().Stop("backend1"));
  EXPECT_EQ(MustOn("backend1", port_range), usual_range);
  EXPECT_EQ(MustOn("backend1", {"sh", "-c", "ip rule; ip -6 rule"}),
            MustOn("controller", {"sh", "-c", "ip rule; ip -6 rule"}));
}

TEST_F(OutboundTest, TheRepliesAreNoBypass) {
  const auto call = [&](int64_t i) {
    EXPECT_EQ(Ask(lab(), fmt::format("backend{}", i % 3), i % 2 == 0 ? SOCK_STREAM : SOCK_DGRAM,
                  outside_, "hi"),
              "hi");
  };
  {
    BackgroundClient direct(call);
    AwaitVerdict("bypass");
    direct.Stop();
  }
  UseVips();
  AwaitVerdict("accepted");
  BackgroundClient calls(call);
  for (int rounds = 0; rounds < 100 || (calls.done() < 60 && calls.running()); ++rounds) {
    const v1::Snapshot snapshot = Decided();
    ASSERT_EQ(VerdictOf(snapshot), "accepted") << snapshot.detail();
  }
  calls.Stop();
}

}  // namespace
}  // namespace beaver::test
