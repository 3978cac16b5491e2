// The agent among the other tenants of a real host: containers, other tools, large routing tables.

#include <fcntl.h>
#include <netinet/udp.h>

#include "tests/e2e/background_client.h"
#include "tests/e2e/named_servers.h"

namespace beaver::test {
namespace {

class GuestTest : public NamedServersTest {
 protected:
  // As "docker run -p 80:80" does it.
  void StartContainer(const std::string& host) {
    const lab::Process box = Background(host, {"unshare", "--net", "sleep", "600"});
    const std::string net = fmt::format("/proc/{}/ns/net", box.pid);
    Await("its namespace", [&] {
      return ReadFile(fmt::format("/proc/{}/comm", box.pid)).value_or("") == "sleep\n";
    });
    MustOn(host, {"sh", "-ec",
                  fmt::format(R"(ip link add docker0 up type veth peer name eth0 netns {}
        ip address add 172.17.0.1/24 dev docker0
        echo 1 >/proc/sys/net/ipv4/ip_forward
        nsenter --net={} sh -ec 'ip address add 172.17.0.2/24 dev eth0; ip link set eth0 up; ip route add default via 172.17.0.1'
        nft 'table ip nat {{
          chain docker {{ ip daddr {{ 203.0.113.10, 198.18.1.0/24 }} iifname != docker0 tcp dport 80 dnat to 172.17.0.2:80; }}
          chain in {{ type nat hook prerouting priority -100; jump docker; }}
          chain out {{ type nat hook output priority -100; jump docker; }}
        }}')",
                              box.pid, net)});
    UniqueFd inside;
    std::jthread([&] {
      if (setns(Must(OpenFile(net, O_RDONLY)).get(), CLONE_NEWNET) == 0)
        inside = UniqueFd(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0));
    }).join();
    named_.emplace_back(Bound(std::move(inside), {IpAddress::FromV4(0), 80}), host);
  }

  void StartContainers(lab::Spec spec) {
    StartNamed(spec, 0);
    for (int i = 0; i < spec.backends; ++i) {
      const std::string host = fmt::format("backend{}", i);
      EditSettings(host, "run_dir:", "ignore_interfaces: [docker0]\nrun_dir:");
      StartContainer(host);
    }
    EditConfig("    ignore:", "    health: [{kind: tcp, port: 80}]\n    ignore:");
    AwaitAllServing();
  }

  std::string NetworkState() const {
    return MustOn("backend0",
                  {"sh", "-c",
                   "ip rule; ip route show table 7420; ip route show table local dev lo; ip -6 "
                   "route show table local dev lo; ip -o address show lo | cut -d' ' -f7 | sort; "
                   "cat /proc/sys/net/ipv4/conf/eth0/arp_ignore"});
  }
};

TEST_F(GuestTest, ContainersAreCheckedCountedAndGetASecondChance) {
  StartContainers({});
  Await("the check to pass", [&] { return Member("backend0").health().empty(); });
  Must(admin().SetDrained("backend2", true));
  AwaitReady();
  const std::vector<UniqueFd> connections = Dial(60);
  const Tally before = Answers(connections);
  Await("the count",
        [&] { return std::cmp_equal(Member("backend0").connections(), before.at("backend0")); });
  Must(admin().SetDrained("backend2", false));
  AwaitPool("backend2", v1::POOL_STATE_SERVING);
  Must(lab().Stop("slb0"));
  EXPECT_EQ(Answers(connections), before);
  named_[0].CloseListener();
  AwaitPool("backend0", v1::POOL_STATE_OUT);
}

// The cut fails if the client gets an answer while it runs.
TEST_F(GuestTest, AContainersPacketsWaitInAHold) {
  const Path count = scratch_.Write("count", "");
  StartContainers(
      {.slbs = 1,
       .backends = 1,
       .recorders = fmt::format(
           "  - {{kind: command, name: c, hold_timeout: 1m, collect: [\"true\"], cut: [sh, -c, "
           "'a=$(cat {0}); sleep 0.3; [ $(($(cat {0}) - a)) -le 1 ]']}}\n",
           count.native())});
  const std::vector<UniqueFd> connection = Dial(1);
  BackgroundClient client([&](int64_t number) {
    Answers(connection);
    Must(WriteFile(count.native() + ".new", std::to_string(number)));
    std::filesystem::rename(count.native() + ".new", count);
  });
  Await("traffic", [&] { return client.done() > 5; });
  AwaitVerdict("accepted");
  client.Stop();
}

TEST_F(GuestTest, AUdpServerOnAllAddressesAnswersFromTheVipThatWasAsked) {
  StartNamed({.backends = 1});
  AddServices({"vip: 203.0.113.10, protocol: udp, port: 7",
               "vip: 203.0.113.11, protocol: udp, port: 7",
               "vip: \"2001:db8:100::10\", protocol: udp, port: 7",
               "vip: 203.0.113.10, protocol: udp, port: 8, target_port: 9"});
  const TestServer server(lab(), "backend0", SOCK_DGRAM, {Ip("::"), 7},
                          [](const std::string& size) { return RandomText(std::stoi(size)); });
  std::vector<UniqueFd> flows;
  for (const char* address : {kVip, "203.0.113.11", kVip6})
    flows.push_back(std::move(Dial(1, 20000, SOCK_DGRAM, {Ip(address), 7}).front()));
  for (const size_t size : {10, 4000}) {
    for (size_t i = 0; i < flows.size(); ++i) SendText(flows[i], std::to_string(size + i));
    for (size_t i = 0; i < flows.size(); ++i) EXPECT_EQ(ReceiveOnce(flows[i]).size(), size + i);
  }
  EXPECT_EQ(Ask(lab(), "backend0", SOCK_DGRAM, {Ip(kVip), 7}, "5"), RandomText(5));
  EXPECT_THAT(
      [&] {
        Ask(lab(), "client", SOCK_DGRAM, {Ip(kVip), 8}, "?");
      },
      testing::ThrowsMessage<std::runtime_error>(HasSubstr("Connection refused")));
}

TEST_F(GuestTest, OneClientPortServesTwoVipsWithOneTarget) {
  StartNamed({}, 8080);
  AddServices({"vip: 203.0.113.10, protocol: tcp, port: 81, target_port: 8080",
               "vip: 203.0.113.11, protocol: tcp, port: 81, target_port: 8080"});
  const std::vector<UniqueFd> first = Dial(45, 20000, SOCK_STREAM, {Ip(kVip), 81});
  const Tally before = Answers(first);
  const std::vector<UniqueFd> second = Dial(45, 20000, SOCK_STREAM, {Ip("203.0.113.11"), 81});
  EXPECT_EQ(Answers(second).size(), 3);
  EXPECT_EQ(Answers(first), before);
}

TEST_F(GuestTest, WhatAnotherToolRemovesIsPutBackAndCountsAgainstSnapshots) {
  StartNamed({.slbs = 1, .backends = 2});
  const std::string whole = NetworkState();
  const lab::Process agent = DaemonOf("backend0");
  Freeze(agent);
  MustOn("backend0", {"sh", "-ec",
                      "ip rule flush; ip rule add priority 32766 table main; ip rule add priority "
                      "32767 table default"});
  MustOn("backend0", {"ping", "-c1", "-w20", "198.18.1.1"});
  EXPECT_EQ(NetworkState(), whole);
  agent.Signal(SIGCONT);
  AwaitAllServing();

  for (const char* harm : {"ip rule delete table 7420", "ip route flush table 7420",
                           "ip address delete 203.0.113.10/32 dev lo",
                           "ip route delete local 203.0.113.10 table local",
                           "ip route delete local 2001:db8:100::10 table local",
                           "ip address delete 2001:db8:100::10/128 dev lo",
                           "echo 0 >/proc/sys/net/ipv4/conf/eth0/arp_ignore"}) {
    SCOPED_TRACE(harm);
    AwaitVerdict("accepted");
    std::stop_source stop;
    std::string rejection;
    bool harmed = false;
    Must(admin().Watch(
        WatchRequest(1000),
        [&](const v1::WatchEvent& event) {
          if (event.has_snapshot() && !std::exchange(harmed, true))
            MustOn("backend0", {"sh", "-c", harm});
          if (event.has_summary()) rejection = event.summary().last_rejection();
          if (rejection.find("of Beaver's was missing") != std::string::npos ||
              Nanos(event.summary().elapsed_ns()) > 30s)
            stop.request_stop();
        },
        stop.get_token()));
    EXPECT_THAT(rejection, HasSubstr("of Beaver's was missing"));
    Await("the repair", [&] { return NetworkState() == whole; });
  }
}

TEST_F(GuestTest, AFloodOfOtherRoutesHidesNoneThatMattersAndSpoilsNoSnapshot) {
  StartNamed({.slbs = 1, .backends = 2});
  std::string batch;
  for (uint32_t i = 0; i < 50'000; ++i) {
    batch +=
        fmt::format("route add {} via 198.18.1.1\n", IpAddress::FromV4(0x64400000 + i).ToString());
    if (i == 25'000) batch += "route add 198.18.1.11 via 198.18.1.1\n";
  }
  const uint64_t generation = AwaitVerdict("accepted").generation();
  EXPECT_EQ(On("backend0", {"ip", "-batch", "-"}, batch).err, "");
  Await("the peer's route to follow",
        [&] { return NetworkState().find("198.18.1.11 via 198.18.1.1 ") != std::string::npos; });
  EXPECT_EQ(AwaitVerdict("accepted").generation(), generation);
}

TEST_F(GuestTest, SegmentedUdpBetweenBackendsArrivesStamped) {
  StartNamed({.slbs = 1, .backends = 2});
  AddServices({"vip: 203.0.113.10, protocol: udp, port: 7, backends: [backend1]"});
  AwaitVerdict("accepted");
  const UniqueFd server =
      Bound(OpenSocket(lab(), "backend1", SOCK_DGRAM), {IpAddress::FromV4(0), 7});
  for (const char* address : {"198.18.1.11", kVip}) {
    const UniqueFd sender = Connected(OpenSocket(lab(), "backend0", SOCK_DGRAM), {Ip(address), 7});
    const int segment = 1200;
    ASSERT_EQ(setsockopt(sender.get(), SOL_UDP, UDP_SEGMENT, &segment, sizeof segment), 0);
    const std::string text = RandomText(5000);
    SendText(sender, text);
    for (size_t at = 0; at < text.size(); at += segment)
      EXPECT_TRUE(ReceiveOnce(server) == text.substr(at, segment)) << address;
  }
  Await("the count", [&] { return Counter("backend1", "unwrapped") >= 10; });
  EXPECT_EQ(Counter("backend1", "bypass_unstamped"), 0);
}

TEST_F(GuestTest, AnSlbOnAfPacketKeepsGroOffAndSaysSo) {
  StartNamed({.slbs = 1, .backends = 1, .pmd = "af_packet"});
  MustOn("slb0", {"ethtool", "-K", "data0", "gro", "on"});
  Await("GRO to be off", [&] {
    return MustOn("slb0", {"ethtool", "-k", "data0"}).find("generic-receive-offload: off") !=
           std::string::npos;
  });
  Await("a line in the log",
        [&] { return LogOf("slb0").find("turned rx-gro off on data0") != std::string::npos; });
}

}  // namespace
}  // namespace beaver::test
