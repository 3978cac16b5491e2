#include "tests/e2e/loaded_lab.h"
#include "tests/support/packets.h"

namespace beaver::test {
namespace {

class HealthTest : public LoadedLabTest {
 protected:
  // With a UDP service, whose flows show where the SLBs' tables send them.
  void SetUp() override {
    StartLab();
    AddService(v1::PROTOCOL_UDP, 7);
    for (const std::string host : {"backend0", "backend1", "backend2"}) {
      servers_.emplace_back(lab(), host, SOCK_DGRAM, Endpoint{Ip(kVip), 7},
                            [host](const auto&) { return host; });
    }
    for (int i = 0; i < 50; ++i)
      flows_.push_back(Connected(OpenSocket(lab(), "client", SOCK_DGRAM), {Ip(kVip), 7}));
  }

  std::vector<std::string> Owners() const {
    for (const UniqueFd& flow : flows_) SendText(flow, "?");
    std::vector<std::string> owners;
    for (const UniqueFd& flow : flows_) owners.push_back(ReceiveOnce(flow));
    return owners;
  }

  // Only that backend's flows may move.
  void ExpectFlowsLeave(const std::string& backend, const std::function<void()>& harm) {
    const std::vector<std::string> before = Owners();
    ASSERT_THAT(before, testing::Contains(backend));
    const auto start = SteadyClock::now();
    harm();
    AwaitPool(backend, v1::POOL_STATE_OUT);
    fmt::print("{} was out of every SLB's pool after {}\n", backend,
               FormatDuration(SteadyClock::now() - start));
    const std::vector<std::string> after = Owners();
    for (size_t i = 0; i < before.size(); ++i)
      EXPECT_EQ(after[i] == before[i], before[i] != backend);
    EXPECT_THAT(Fetch(), Not(testing::Contains(backend)));
  }

  lab::Process NginxOf(const std::string& host) const {
    return lab().Processes(Must(lab().spec().FindHost(host))).front();
  }

  std::deque<TestServer> servers_;
  std::vector<UniqueFd> flows_;
};

TEST_F(HealthTest, AServiceThatHangsLosesEvenItsCachedFlowsAndStaysInSnapshots) {
  ExpectFlowsLeave("backend1", [&] { Freeze(NginxOf("backend1")); });
  EXPECT_EQ(Member("backend1").health(),
            "the http check of 203.0.113.10:80 fails: no answer in 500 ms");
  EXPECT_EQ(AwaitVerdict("accepted").backends_size(), 3);

  Must(admin().SetDrained("backend1", true));
  NginxOf("backend1").Signal(SIGCONT);
  AwaitPool("backend1", v1::POOL_STATE_DRAINING);
  EXPECT_THAT(Fetch(), ElementsAre("backend0", "backend2"));
}

TEST_F(HealthTest, AServiceThatDiesFailsItsTcpCheckAndRisesAgain) {
  EditConfig("kind: http, port: 80, path: \"/\"", "kind: tcp, port: 80");
  AwaitPool("backend1", v1::POOL_STATE_SERVING);
  ExpectFlowsLeave("backend1", [&] { NginxOf("backend1").Signal(SIGKILL); });
  Must(lab().Start("backend1"));
  EXPECT_EQ(Fetch().size(), 3);
}

TEST_F(HealthTest, AHostThatGoesSilentLosesItsFlows) {
  ExpectFlowsLeave("backend1", [&] {
    MustOn("router", {"ip", "link", "set", "backend1", "nomaster"});
  });
}

TEST_F(HealthTest, AControllerThatLosesSightOfEveryBackendKeepsThePool) {
  StartLoad();
  const std::vector<std::string> before = Owners();
  MustOn("controller", {"nft",
                        "table ip cut { chain c { type filter hook input priority 0; ip saddr "
                        "198.18.1.0/24 drop; }; }"});
  const auto await_all = [&](v1::MemberState state) {
    Await("the backends' state to change", [&] {
      return std::ranges::count(Must(admin().GetStatus()).backends(), state,
                                &v1::MemberStatus::state) == 3;
    });
  };
  await_all(v1::MEMBER_STATE_DOWN);
  for (const char* host : {"backend0", "backend1", "backend2"})
    AwaitPool(host, v1::POOL_STATE_SERVING);
  EXPECT_EQ(Owners(), before);
  MustOn("controller", {"nft", "delete table ip cut"});
  await_all(v1::MEMBER_STATE_UP);
  EXPECT_EQ(Owners(), before);
  ExpectNoRequestFailed();
}

}  // namespace
}  // namespace beaver::test
