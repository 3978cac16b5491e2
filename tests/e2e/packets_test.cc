// Real clients send each kind of packet, over each family and fabric.

#include "tests/support/packets.h"

#include <absl/strings/str_replace.h>
#include <absl/strings/str_split.h>
#include <netinet/in.h>

#include "tests/e2e/lab_fixture.h"
#include "tests/e2e/sockets.h"

namespace beaver::test {
namespace {

struct Fabric {
  std::string name;
  bool ipv6_backends;
  int mtu;
};

// Port 9000 echoes as it is, and 9001 by way of a target_port.
class PacketsTest : public LabTest, public testing::WithParamInterface<Fabric> {
 protected:
  void SetUp() override {
    const Fabric& fabric = GetParam();
    StartLab({.backends = 2,
              .app = "none",
              .pmd = fabric.mtu > 1500 ? "af_packet" : "af_xdp",
              .client_delay = 1ms,
              .ipv6_backends = fabric.ipv6_backends,
              .mtu = fabric.mtu});
    std::vector<std::string> services;
    for (const char* vip : {kVip, kVip6}) {
      for (const char* protocol : {"tcp", "udp"}) {
        for (const char* port : {"8999-9000", "9001, target_port: 9002"})
          services.push_back(
              fmt::format("vip: \"{}\", protocol: {}, port: {}", vip, protocol, port));
      }
    }
    AddServices(services);
    for (const int i : {0, 1}) {
      for (const char* vip : {kVip, kVip6}) {
        const IpAddress target = Ip(vip).is_v4() == fabric.ipv6_backends ? Ip(vip) : AddressOf(i);
        for (const int type : {SOCK_STREAM, SOCK_DGRAM}) {
          for (const Endpoint& local : {Endpoint{Ip(vip), 9000}, Endpoint{target, 9002}}) {
            servers_.emplace_back(lab(), fmt::format("backend{}", i), type, local, std::identity());
          }
        }
      }
    }
  }

  static IpAddress AddressOf(int backend) {
    return Ip(lab::Host{lab::Host::Kind::kBackend, backend}.Address(lab::kBackendNet,
                                                                    GetParam().ipv6_backends));
  }

  // For the AF_PACKET driver the kernel puts IPv4 fragments together, and the result must fit a
  // frame.
  static size_t LargestDatagram(const IpAddress& to) {
    return GetParam().mtu > 1500 && to.is_v4() ? 8000 : 65000;
  }

  static std::vector<Endpoint> Services() {
    return {{Ip(kVip), 9000}, {Ip(kVip), 9001}, {Ip(kVip6), 9000}, {Ip(kVip6), 9001}};
  }

  void ExpectEcho(const std::string& from, int type, const Endpoint& to, size_t size) {
    const std::string text = RandomText(size);
    fmt::print("{} bytes of {} from {} to {}\n", size, type == SOCK_STREAM ? "TCP" : "UDP", from,
               to.ToString());
    EXPECT_TRUE(Ask(lab(), from, type, to, text) == text);
  }

  uint64_t SlbsCounted(const std::string& name) const {
    return Counter("slb0", name) + Counter("slb1", name);
  }

  std::deque<TestServer> servers_;
};

TEST_P(PacketsTest, BulkDataAndLargeDatagramsCrossBothWays) {
  // IPv6 has no other way to learn the path's MTU than to lose a packet to it.
  const std::string room = std::to_string(GetParam().mtu - (GetParam().ipv6_backends ? 68 : 48));
  EXPECT_THAT(On("client", {"ping", "-c1", "-s", "20000", kVip6}).out,
              HasSubstr("Packet too big: mtu=" + room));
  for (const Endpoint& service : Services()) {
    ExpectEcho("client", SOCK_STREAM, service, 2 << 20);
    const size_t largest = LargestDatagram(service.address);
    for (const size_t size : {size_t{1}, largest / 3, largest})
      ExpectEcho("client", SOCK_DGRAM, service, size);
    // A backend serves itself at a VIP of the other family, where target_port does not apply.
    if (service.address.is_v4() == GetParam().ipv6_backends && service.port == 9001) continue;
    for (const bool to_itself : {true, false}) {
      Must(admin().SetDrained("backend0", !to_itself));
      Must(admin().SetDrained("backend1", to_itself));
      AwaitReady();
      ExpectEcho("backend0", SOCK_STREAM, service, 1 << 20);
      ExpectEcho("backend0", SOCK_DGRAM, service, largest);
    }
    Must(admin().SetDrained("backend0", false));
  }
  ExpectEcho("backend0", SOCK_STREAM, {AddressOf(1), 9002}, 1 << 20);
  for (const char* vip : {kVip, kVip6}) {
    for (const size_t size : {size_t{56}, LargestDatagram(Ip(vip))})
      MustOn("client", {"ping", "-c1", "-w30", "-s", std::to_string(size), vip});
    MustOn("backend0", {"ping", "-c1", "-w30", vip});
  }
  const UniqueFd socket = Connected(OpenSocket(lab(), "client", SOCK_DGRAM), Services().front());
  const int dont = IP_PMTUDISC_DONT;
  setsockopt(socket.get(), IPPROTO_IP, IP_MTU_DISCOVER, &dont, sizeof dont);
  const std::string full_size = RandomText(GetParam().mtu - 28);
  SendText(socket, full_size);
  EXPECT_TRUE(ReceiveOnce(socket) == full_size);
  Await("a packet to be fragmented", [&] { return SlbsCounted("fragmented") > 0; });
  const v1::Snapshot snapshot = Decided();
  ASSERT_EQ(VerdictOf(snapshot), "accepted");
  EXPECT_THAT(Ctl({"show", snapshot.id()}).out, HasSubstr("[2001:db8:100::10]:8999-9000/tcp"));
  for (const char* host : {"backend0", "backend1"}) EXPECT_EQ(Counter(host, "bypass_unstamped"), 0);
}

// The router's "too big" goes to the VIP, and a download stalls unless it reaches the right socket.
TEST_P(PacketsTest, ANarrowPathToTheClientIsDiscovered) {
  MustOn("router", {"sh", "-c",
                    "ip route replace 198.19.0.2 dev outside mtu lock 1300 && ip route replace "
                    "2001:db8:19::2 dev outside mtu lock 1300"});
  for (const Endpoint& service : Services()) {
    for (const char* host : {"backend0", "backend1"})
      MustOn(host, {"sh", "-c", "ip route flush cache; ip -6 route flush cache"});
    ExpectEcho("client", SOCK_STREAM, service, 1 << 20);
  }
}

TEST_P(PacketsTest, AnUploadFindsAnSlbsSmallerMtu) {
  for (const char* slb : {"slb0", "slb1"})
    EditSettings(slb, fmt::format("mtu: {}", GetParam().mtu),
                 fmt::format("mtu: {}", GetParam().mtu - 100));
  for (const Endpoint& service : Services()) ExpectEcho("client", SOCK_STREAM, service, 1 << 20);
  Await("the errors to be counted", [&] { return SlbsCounted("too_big_sent") >= 2; });
}

INSTANTIATE_TEST_SUITE_P(Fabrics, PacketsTest,
                         testing::Values(Fabric{"ipv4", false, 1500}, Fabric{"ipv6", true, 1500},
                                         Fabric{"ipv4_jumbo", false, 9000},
                                         Fabric{"ipv6_jumbo", true, 9000}),
                         [](const auto& info) { return info.param.name; });

using HeadersTest = LabTest;

TEST_F(HeadersTest, OptionsAndExtensionHeadersPass) {
  StartLab();
  const Bytes record_route = Resized({7, 11, 4}, 12);
  const Bytes padding = Resized({0, 0, 1, 4}, 8);
  const UniqueFd v4 = OpenSocket(lab(), "client", SOCK_STREAM);
  const UniqueFd v6 = OpenSocket(lab(), "client", SOCK_STREAM, AF_INET6);
  ASSERT_EQ(setsockopt(v4.get(), IPPROTO_IP, IP_OPTIONS, record_route.data(), record_route.size()),
            0);
  for (const int option : {IPV6_HOPOPTS, IPV6_DSTOPTS})
    ASSERT_EQ(setsockopt(v6.get(), IPPROTO_IPV6, option, padding.data(), padding.size()), 0);
  for (const auto& [socket, vip] : {std::pair(v4.get(), kVip), std::pair(v6.get(), kVip6)}) {
    const UniqueFd connection = Connected(UniqueFd(dup(socket)), {Ip(vip), 80});
    SendText(connection, "GET / HTTP/1.0\r\n\r\n");
    EXPECT_THAT(ReceiveToEnd(connection), HasSubstr("backend"));
  }
}

TEST_F(HeadersTest, SourceHashingKeepsAClientOnOneBackend) {
  StartLab();
  EditConfig("port: 80}", "port: 80, hash: source}");
  const std::set<std::string> backends = Fetch();
  ASSERT_EQ(backends.size(), 1);
  EXPECT_THAT(Ctl({"trace", "tcp", "198.19.0.2:1", "203.0.113.10:80"}).out,
              testing::ContainsRegex("slb1 +web +" + *backends.begin() +
                                     " .*its source address hashes to slot"));
  EXPECT_THAT(Ctl({"trace", "udp", "198.19.0.2:1", "203.0.113.10:80"}).out,
              HasSubstr("no service has"));
  On("client", {"curl", "-m", "0.1", "203.0.113.10:81"});
  Await("the drop to be counted", [&] {
    return Counter("slb0", "drop_no_service") + Counter("slb1", "drop_no_service") > 0;
  });
}

// Of DPDK's virtual devices, only the tap has checksum offload. tshark checks the sums.
TEST_F(HeadersTest, APortWithChecksumOffloadUsesIt) {
  StartLab(Roomy({.slbs = 1, .backends = 2}));
  EditConfig("198.18.1.11", "\"2001:db8:1::11\"");
  Must(lab().Stop("slb0"));
  const Path file = FolderOf("slb0") / "slb.yaml";
  Must(WriteFile(file, absl::StrReplaceAll(
                           Must(ReadFile(file)),
                           {{"net_af_xdp0,iface=data0,busy_budget=0", "net_tap0,iface=tap0"}})));
  Background("slb0", {"env", "RUNTIME_DIRECTORY=" + FolderOf("slb0").native(), "beaver-slb",
                      "--config", file, "--insecure"});
  Await("the SLB to start", [&] {
    return Must(ReadFile(FolderOf("slb0") / "env.log")).find("with checksum offload") !=
           std::string::npos;
  });
  MustOn("slb0",
         {"sh", "-c",
          "ip link set tap0 address 02:00:00:00:00:77 && ip link add join up type bridge "
          "mcast_snooping 0 && ip link set tap0 master join && ip link set data0 master join"});
  MustOn("router", {"ip", "route", "replace", lab::kVipSubnet, "via", "198.18.0.10"});
  AwaitPool("backend1", v1::POOL_STATE_SERVING);
  AwaitReady();

  const Path capture = scratch_.path() / "link.pcap";  // With no IPv6 probes, which are shorter.
  const lab::Process tcpdump =
      Background("router", {"tcpdump", "-Z", "root", "--immediate-mode", "-c", "100", "-i",
                            "slb0-data", "-w", capture, "udp port 6081 and (ip or greater 125)"});
  Await("the capture to fill", [&] {
    EXPECT_EQ(Fetch().size(), 2);
    return !tcpdump.Alive();
  });
  const std::string sums =
      MustOn("router", {"tshark", "-r", capture, "-o", "ip.check_checksum:TRUE", "-o",
                        "udp.check_checksum:TRUE", "-T", "fields", "-e", "ip.checksum.status", "-e",
                        "udp.checksum.status"});
  // 1 is "good" and 3 "not present".
  EXPECT_THAT(std::set<std::string>(absl::StrSplit(sums, '\n', absl::SkipEmpty())),
              ElementsAre("1\t1", "1,1\t3"));
}

}  // namespace
}  // namespace beaver::test
