#include "tests/e2e/background_client.h"
#include "tests/e2e/loaded_lab.h"
#include "tests/support/packets.h"

namespace beaver::test {
namespace {

class RestartTest : public LoadedLabTest {
 protected:
  uint64_t SidOf(const std::string& backend) const {
    const std::string page = MustOn(backend, {"curl", "-sS", "127.0.0.1:7432/metrics"});
    const std::string_view name = "\nbeaver_backend_sid ";
    return std::stoull(page.substr(page.find(name) + name.size()));
  }
};

// UDP is never sent again, so one lost or misdirected packet would fail the client.
TEST_F(RestartTest, AnAgentRestartsWithoutLosingAPacket) {
  StartLab(Roomy({.backends = 2}));
  EditConfig("    health:", "    health:\n      - {kind: heartbeat, fall: 100}");
  AddServices({"vip: 203.0.113.10, protocol: udp, port: 7, target_port: 7007",
               "vip: 203.0.113.10, protocol: udp, port: 8, target_port: 7007"});
  std::deque<TestServer> servers;
  for (const std::string host : {"backend0", "backend1"}) {
    servers.emplace_back(lab(), host, SOCK_DGRAM, Endpoint{IpAddress::FromV4(0), 7007},
                         [host](const auto&) { return host; });
  }
  std::vector<std::pair<UniqueFd, std::string>> flows;
  for (uint16_t i = 0; i < 32; ++i) {
    UniqueFd flow = Connected(OpenSocket(lab(), "client", SOCK_DGRAM),
                              {Ip(kVip), static_cast<uint16_t>(7 + i % 2)});
    SendText(flow, "?");
    std::string owner = ReceiveOnce(flow);
    flows.emplace_back(std::move(flow), std::move(owner));
  }
  StartLoad();
  BackgroundClient client([&](int64_t) {
    for (const auto& [flow, owner] : flows) SendText(flow, "?");
    for (const auto& [flow, owner] : flows) EXPECT_EQ(ReceiveOnce(flow), owner);
  });
  for (const int signal : {SIGTERM, SIGKILL, SIGTERM, SIGKILL})
    Must(lab().Restart("backend0", signal));
  client.Stop();
  EXPECT_GT(client.done(), 0);
  ExpectNoRequestFailed();
  EXPECT_EQ(AwaitVerdict("accepted").backends_size(), 2);
  EXPECT_THAT(On("backend0",
                 {"beaver-backend", "--config", FolderOf("backend0") / "backend.yaml", "detach"})
                  .err,
              HasSubstr("stop the agent first"));
}

TEST_F(RestartTest, WithNoControllerDaemonsForwardByTheirLastGoodConfiguration) {
  StartLab(Roomy({.slbs = 1}));
  Must(admin().SetDrained("backend2", true));
  const uint64_t sid = AwaitVerdict("accepted").sid();
  Must(lab().Stop("controller"));

  Must(lab().Restart("backend0"));
  EXPECT_EQ(SidOf("backend0"), sid);
  // As in a reboot, these two lose all but their disks.
  for (const char* host : {"backend1", "slb0"}) {
    Must(lab().Stop(host));
    Must(lab().Start(host));
  }
  EXPECT_THAT(Fetch(), ElementsAre("backend0", "backend1"));
  EXPECT_EQ(SidOf("backend1"), 0);

  Must(lab().Start("controller"));
  Reconnect();
  EXPECT_GT(AwaitVerdict("accepted").sid(), sid);
}

}  // namespace
}  // namespace beaver::test
