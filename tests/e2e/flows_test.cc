// New flows follow the pool and its health, and old ones are left alone.

#include <future>

#include "tests/e2e/named_servers.h"

namespace beaver::test {
namespace {

using FlowsTest = NamedServersTest;

TEST_F(FlowsTest, ReusedPortsReachABackendThatIsEnabledAgainAfterItsSlowStart) {
  StartNamed();
  Must(admin().SetDrained("backend0", true));
  EditConfig("    services:", "    slow_start: 1h\n    services:");
  EXPECT_EQ(Answers(Dial(60, 20000)).size(), 2);
  Must(admin().SetDrained("backend0", false));
  AwaitPool("backend0", v1::POOL_STATE_SERVING);
  EXPECT_THAT(Ctl({"status"}).out, HasSubstr("serving at 5 %"));
  EXPECT_LT(Answers(Dial(60, 20000))["backend0"], 8);
  EditConfig("slow_start: 1h", "slow_start: 1s");
  Await("the ramp to end", [&] { return Member("backend0").held_back_percent() == 0; });
  AwaitReady();
  EXPECT_GT(Answers(Dial(60, 20000))["backend0"], 8);
}

TEST_F(FlowsTest, ConnectionsAreCountedAndADrainWaitsForTheLast) {
  StartNamed();
  AddServices(
      {"vip: 203.0.113.10, protocol: udp, port: 7, backends: [backend0], flow_timeout: 1h"});
  const TestServer echo(lab(), "backend0", SOCK_DGRAM, {Ip(kVip), 7}, std::identity());
  std::vector<UniqueFd> connections = Dial();
  const uint64_t tcp = Answers(connections).at("backend0");
  const std::vector<UniqueFd> flows = Dial(5, 0, SOCK_DGRAM, {Ip(kVip), 7});
  Answers(flows);
  Await("the count", [&] { return Member("backend0").connections() == tcp + 5; });
  EXPECT_EQ(Metric("controller", R"(member_backend_connections{group="web",backend="backend0"})"),
            tcp + 5);

  EditConfig("flow_timeout: 1h", "flow_timeout: 1s");
  Answers(flows);
  EXPECT_THAT(Ctl({"backend", "drain", "backend0", "--wait", "--timeout", "1s"}).err,
              HasSubstr("stays drained, but after 1 s"));
  auto drain = std::async(std::launch::async, [&] {
    return Ctl({"backend", "drain", "backend0", "--wait"});
  });
  Await("the UDP flows to end", [&] { return Member("backend0").connections() == tcp; });
  EXPECT_EQ(drain.wait_for(0s), std::future_status::timeout);
  connections.clear();
  EXPECT_THAT(drain.get().out, HasSubstr("backend0 has no connection left."));
}

TEST_F(FlowsTest, AClosedListenerKeepsItsConnectionsEvenOnAnotherSlb) {
  StartNamed();
  EditConfig("    ignore:", "    health: [{kind: tcp, port: 80}]\n    ignore:");
  AwaitAllServing();
  const std::vector<UniqueFd> connections = Dial();
  const Tally before = Answers(connections);
  named_[1].CloseListener();
  AwaitPool("backend1", v1::POOL_STATE_OUT);
  EXPECT_FALSE(Answers(Dial()).contains("backend1"));
  EXPECT_EQ(Answers(connections), before);
  Must(lab().Stop("slb0"));
  EXPECT_EQ(Answers(connections), before);
}

TEST_F(FlowsTest, AnSlbAvoidsABackendThatItCannotReachWithOrWithoutTheController) {
  StartNamed({.slbs = 1});
  const auto await_unreachable = [&](double count) {
    const auto start = SteadyClock::now();
    Await("the SLB to notice", [&] { return Metric("slb0", "slb_unreachable_backends") == count; });
    fmt::print("{} unreachable after {}\n", count, FormatDuration(SteadyClock::now() - start));
  };
  const auto cut = [&](const std::string& address) {
    MustOn("router",
           {"nft", "table ip cut { chain c { type filter hook forward priority 0; ip daddr " +
                       address + " udp dport 6081 drop; }; }"});
    await_unreachable(1);
  };
  cut("198.18.1.11");
  EXPECT_FALSE(Answers(Dial()).contains("backend1"));
  AwaitFinding("from 198.18.0.10 to backend1 (198.18.1.11) is broken");
  MustOn("router", {"nft", "delete table ip cut"});
  await_unreachable(0);
  EXPECT_EQ(VerdictOf(Decided()), "accepted");

  Must(lab().Stop("controller"));
  Must(lab().Restart("slb0"));
  cut("198.18.1.12");
  EXPECT_THAT(Answers(Dial()), ElementsAre(testing::Key("backend0"), testing::Key("backend1")));
}

TEST_F(FlowsTest, AUdpCheckJudgesTheAnswerAndAServiceThatIsDownRefuses) {
  StartNamed({.slbs = 1, .backends = 1});
  std::atomic<bool> well = true;
  std::optional<TestServer> server;
  server.emplace(lab(), "backend0", SOCK_DGRAM, Endpoint{IpAddress::FromV4(0), 7},
                 [&](const std::string& request) { return well ? "got " + request : "no"; });
  const std::string options =
      "port: 7, when_down: refuse, health: [{kind: udp, port: 7, send: ping, expect: got ping}]";
  AddServices({"vip: 203.0.113.10, protocol: udp, " + options,
               "vip: 203.0.113.10, protocol: tcp, target_port: 80, " + options});
  const auto outcome = [&](int type) -> std::string {
    try {
      return Answers(Dial(1, 0, type, {Ip(kVip), 7})).begin()->first;
    } catch (const std::runtime_error& error) {
      return error.what();
    }
  };
  const auto await_health = [&](const std::string& text) {
    Await(text, [&] { return Member("backend0").health().find(text) != std::string::npos; });
  };
  Await("the check to pass",
        [&] { return outcome(SOCK_DGRAM) == "got ?" && outcome(SOCK_STREAM) == "backend0"; });
  well = false;
  await_health("the answer lacks what is expected");
  for (const int type : {SOCK_STREAM, SOCK_DGRAM})
    Await("a refusal", [&] { return outcome(type).ends_with("Connection refused"); });
  server.reset();
  await_health("Connection refused");
}

TEST_F(FlowsTest, AnHttpsCheckVerifiesTheCertificateIfItIsToldTo) {
  StartNamed({.slbs = 1, .backends = 1});
  const Path pem = scratch_.path() / "site.pem";
  MustOn("client", {"beaverctl", "pki", "init", "--dir", scratch_.path() / "pki"});
  MustOn("client", {"beaverctl", "pki", "issue", "etcd", "site", "--host", "site.example", "--dir",
                    scratch_.path() / "pki", "--out", pem});
  Background("backend0",
             {"nginx", "-e", "stderr", "-c",
              scratch_.Write(
                  "nginx.conf",
                  fmt::format("daemon off; master_process off; pid {0}.pid; events {{}} http {{ "
                              "access_log off; server {{ listen 443 ssl; ssl_certificate {0}; "
                              "ssl_certificate_key {0}; location /up {{ return 200; }} location / "
                              "{{ return 503; }} }} }}",
                              pem.native()))});
  const auto expect = [&](const std::string& from, const std::string& to,
                          const std::string& health) {
    EditConfig(from, to);
    Await(to + " to give " + health, [&] {
      const v1::MemberStatus backend = Member("backend0");
      return health.empty() ? backend.health().empty() && backend.pool() == v1::POOL_STATE_SERVING
                            : backend.health().find(health) != std::string::npos;
    });
  };
  AddService(v1::PROTOCOL_TCP, 443);
  expect("    ignore:", "    health: [{kind: https, port: 443}]\n    ignore:", "status 503");
  expect("path: \"/\"",
         fmt::format("path: /up, host: other.example, ca: {}/pki/ca.crt", scratch_.path().native()),
         "hostname mismatch");
  expect("other.example", "site.example", "");
  expect("port: 443, path", "port: 80, path", "TLS fails");
}

TEST_F(FlowsTest, ADrainWaitsForABackendsOwnConnectionAndForAnSlbThatHasNotHeard) {
  StartNamed({.backends = 1});
  const auto failure = [&] {
    return Ctl({"backend", "drain", "backend0", "--wait", "--timeout", "1s"}).err;
  };
  UniqueFd own = Connected(OpenSocket(lab(), "backend0", SOCK_STREAM), {Ip(kVip), 80});
  Await("the count", [&] { return Member("backend0").connections() == 1; });
  EXPECT_THAT(failure(), HasSubstr("it has 1 connection"));
  own = {};
  MustOn("slb1",
         {"nft", "table ip cut { chain o { type filter hook output priority 0; drop; }; }"});
  Await("it to be dropped", [&] { return Must(admin().GetStatus()).slbs_size() == 1; });
  const uint64_t before = Counter("backend0", "probe_from_non_member");
  Await("its probes", [&] { return Counter("backend0", "probe_from_non_member") > before; });
  EXPECT_THAT(failure(), HasSubstr("an SLB that has lost the controller"));
}

TEST_F(FlowsTest, TheDoctorNamesAFurtherVipThatFailsTheCheck) {
  StartNamed({.slbs = 1, .backends = 1});
  EditConfig("    ignore:", "    health: [{kind: tcp, port: 80, interval: 50ms}]\n    ignore:");
  AwaitFinding("the tcp check of [2001:db8:100::10]:80 fails");
  EXPECT_EQ(Member("backend0").health(), "");
}

}  // namespace
}  // namespace beaver::test
