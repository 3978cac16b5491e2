// Changes to the pool and to the SLBs, under load.

#include <nlohmann/json.hpp>

#include "common/model/services_file.h"
#include "tests/e2e/loaded_lab.h"
#include "tests/support/packets.h"

namespace beaver::test {
namespace {

constexpr const char* kLastBackend = "      - {name: backend2, address: 198.18.1.12, weight: 1}\n";

using ChangeTest = LoadedLabTest;

TEST_F(ChangeTest, NoChangeOfThePoolFailsARequest) {
  StartLab();
  StartLoad();
  EditConfig(kLastBackend, "");
  EXPECT_THAT(Fetch(), ElementsAre("backend0", "backend1"));
  EXPECT_EQ(AwaitVerdict("accepted").backends_size(), 3);  // The third still has its connections.
  ExpectConnectionsAlive();

  EditConfig("    health:", std::string(kLastBackend) + "    health:");
  AwaitPool("backend2", v1::POOL_STATE_SERVING);
  EXPECT_EQ(Fetch().size(), 3);
  EditConfig("weight: 1}", "weight: 50}");
  ExpectConnectionsAlive();

  EXPECT_THAT(Ctl({"backend", "drain", "backend0"}).out,
              HasSubstr("-> 198.18.1.10 weight 50 drained"));
  AwaitReady();
  EXPECT_THAT(Fetch(), ElementsAre("backend1", "backend2"));
  // The file says nothing of draining, so the drain stays, through a restart too.
  MustOn("client", {"beaverctl", "apply", "-f", FolderOf("controller") / "services.yaml"});
  Must(lab().Restart("controller"));
  Reconnect();
  EXPECT_THAT(Fetch(), ElementsAre("backend1", "backend2"));
  EXPECT_THAT(Ctl({"status"}).out, testing::ContainsRegex("backend0 +up [^\n]* drained"));
  ExpectConnectionsAlive();

  MustOn("client", {"beaverctl", "backend", "enable", "backend0"});
  AwaitReady();
  EXPECT_EQ(Fetch().size(), 3);
  EXPECT_THAT(Ctl({"backend", "drain", "backend9"}).err,
              HasSubstr("no backend is named \"backend9\""));
  ExpectNoRequestFailed();
}

TEST_F(ChangeTest, ARemovedBackendIsLetGoAfterTheDelay) {
  StartLab();
  EditConfig("    services:", "    removal_delay: 100ms\n    services:");
  EditConfig(kLastBackend, "");
  Await("backend2 to give up the VIPs", [&] {
    return MustOn("backend2", {"ip", "address", "show", "lo"}).find("2001:db8:100") ==
           std::string::npos;
  });
  EXPECT_EQ(Member("backend2").pool(), v1::POOL_STATE_UNSPECIFIED);
  EXPECT_EQ(AwaitVerdict("accepted").backends_size(), 2);
}

TEST_F(ChangeTest, ARemovedBackendIsLeftOutOnlyByName) {
  StartLab();
  EditConfig("    health:\n", "    health:\n      - {kind: heartbeat, fall: 100}\n");
  EditConfig(kLastBackend, "");
  EXPECT_EQ(Fetch(5, "backend2").count("backend2"), 0);
  EXPECT_EQ(AwaitVerdict("accepted").backends_size(), 3);
  EXPECT_EQ(Counter("backend0", "bypass_stamped_zero"), 0);
  DaemonOf("backend2").Signal(SIGKILL);
  AwaitVerdict("backend_missing backend2");
  EXPECT_THAT(AwaitVerdict("accepted", Request(true)).left_out(), ElementsAre("backend2"));
}

class MoveTest : public LoadedLabTest, public testing::WithParamInterface<bool> {};

// slb1 starts after the changes, so it has seen neither the connections nor the earlier pools.
TEST_P(MoveTest, ConnectionsSurviveMovingToAnotherSlbAfterThePoolHasChanged) {
  StartLab(Roomy({.xdp_mode = GetParam() ? "generic" : "native", .ipv6_backends = GetParam()}));
  Must(lab().Stop("slb1"));
  Must(admin().SetDrained("backend2", true));
  AwaitReady();
  StartLoad();
  Must(admin().SetDrained("backend2", false));
  AwaitReady();
  OpenMoreConnections();
  Must(admin().SetDrained("backend0", true));
  Must(lab().Start("slb1"));
  Must(lab().Stop("slb0"));
  ExpectNoRequestFailed();
  Await("the detours to be counted", [&] { return Counter("slb1", "returned") > 0; });
  AwaitVerdict("accepted");
}

INSTANTIATE_TEST_SUITE_P(Backends, MoveTest, testing::Bool(), [](const auto& info) {
  return info.param ? "ipv6_generic" : "ipv4_native";
});

TEST_F(ChangeTest, AFloodOfNewFlowsEvictsNoneAndStopsNobody) {
  StartLab(Roomy({.slbs = 1}));
  EditSettings("slb0", "flows: 65536", "flows: 256");
  AddServices({"vip: 203.0.113.10, protocol: udp, port: all"});
  OpenMoreConnections();
  const UniqueFd flood = OpenSocket(lab(), "router", SOCK_DGRAM);
  for (uint16_t port = 10000; port < 30000; ++port) {
    const sockaddr_storage to = Endpoint{Ip(kVip), port}.ToSockaddr();
    sendto(flood.get(), "", 1, 0, reinterpret_cast<const sockaddr*>(&to), sizeof to);
    if (port % 500 == 0) Fetch(1);  // Which waits for the SLB to catch up.
  }
  Await("the table to overflow", [&] { return Counter("slb0", "flow_table_full") > 10000; });
  EXPECT_EQ(Fetch().size(), 3);
  for (const auto& [connection, backend] : connections_) {
    const auto trace = CtlJson({"trace", "tcp", LocalEnd(connection).ToString(),
                                RemoteEnd(connection).ToString()})["slbs"][0];
    EXPECT_EQ(trace["choice"], "flow_table");
    EXPECT_EQ(trace["backend"], backend);
  }
}

// The router stays quiet, as it already knows the SLB's address and is told to keep it.
TEST_F(ChangeTest, ANextHopThatSilentlyChangesItsMacIsFoundAgain) {
  StartLab(Roomy({.slbs = 1, .backends = 2}));
  EditConfig("198.18.1.11", "\"2001:db8:1::11\"");
  // At first the bridge has its port's MAC address, which would go on working.
  MustOn("router", {"ip", "link", "set", "slbs", "address", "02:00:00:00:00:98"});
  Must(lab().Restart("slb0"));
  AwaitPool("backend1", v1::POOL_STATE_SERVING);
  const auto link = nlohmann::json::parse(MustOn("slb0", {"ip", "-j", "link", "show", "data0"}));
  MustOn("router", {"ip", "link", "set", "slbs", "address", "02:00:00:00:00:99"});
  for (const char* address : {"198.18.0.10", "2001:db8::10"}) {
    MustOn("router",
           {"ip", "neigh", "replace", address, "lladdr", link[0]["address"], "dev", "slbs"});
  }
  EXPECT_EQ(Fetch().size(), 2);
}

TEST_F(ChangeTest, TakesAThousandServicesAnd4096BackendsAndRefusesPastTheLimits) {
  StartLab(Roomy({.slbs = 1}));
  v1::Services services = Must(admin().GetConfig());
  const auto grow = [&](int service_count, int backend_count) {
    v1::Group& group = *services.mutable_groups(0);
    for (int i = group.services_size(); i < service_count; ++i) {
      *group.add_services() = group.services(0);
      group.mutable_services(i)->set_port(10000 + i);
    }
    for (int i = group.backends_size(); i < backend_count; ++i) {
      v1::Backend& backend = *group.add_backends();
      backend.set_name(fmt::format("spare{}", i));
      backend.set_address(IpAddress::FromV4(0xc6128000 + i).ToString());
    }
    return On("client", {"beaverctl", "apply", "-f", "-"}, FormatServices(services));
  };
  EXPECT_EQ(grow(1000, 4096).err, "");
  EXPECT_EQ(AwaitVerdict("accepted", Request(true)).left_out_size(), 4093);
  EXPECT_EQ(Fetch().size(), 3);
  EXPECT_THAT(grow(1000, 8193).err, HasSubstr("backends has 8193 entries; the limit is 8192"));
}

}  // namespace
}  // namespace beaver::test
