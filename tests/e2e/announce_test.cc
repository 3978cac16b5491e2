// Real BIRD on each SLB and on the router.

#include "tests/e2e/loaded_lab.h"

namespace beaver::test {
namespace {

class AnnounceTest : public LoadedLabTest {
 protected:
  void SetUp() override { StartLab(Roomy({.bgp = true})); }

  // The SLBs, by number, that the router sends both VIPs to.
  void AwaitRoutes(const std::string& slbs) const {
    Await("routes to the SLBs " + slbs, [&] {
      const std::string routes = MustOn(
          "router", {"sh", "-c", "ip -4 route show proto bird; ip -6 route show proto bird"});
      return std::ranges::all_of(std::string("01"), [&](char slb) {
        const bool wanted = slbs.find(slb) != std::string::npos;
        return (routes.find(fmt::format("via 198.18.0.1{} ", slb)) != std::string::npos) ==
                   wanted &&
               (routes.find(fmt::format("via 2001:db8::1{} ", slb)) != std::string::npos) == wanted;
      });
    });
  }
};

TEST_F(AnnounceTest, AnSlbWithdrawsBeforeItStops) {
  EditSettings("slb0", "linger: 1s", "linger: 5m");
  StartLoad();
  const lab::Process slb = DaemonOf("slb0");
  slb.Signal(SIGTERM);
  AwaitRoutes("1");
  EXPECT_THAT(On("slb0", {"curl", "-s", "127.0.0.1:7431/healthz"}).out, "it is stopping\n");
  Must(lab::EndProcesses({slb}, SIGTERM));
  Must(lab().Start("slb0"));
  AwaitRoutes("01");
  ExpectNoRequestFailed();
}

TEST_F(AnnounceTest, AKilledSlbsRoutesGoWithIt) {
  DaemonOf("slb1").Signal(SIGKILL);
  AwaitRoutes("0");
  EXPECT_EQ(Fetch().size(), 3);
}

TEST_F(AnnounceTest, AnSlbAnnouncesOnlyWhileItCanForward) {
  MustOn("router", {"ip", "link", "set", "slb1-data", "down"});
  AwaitRoutes("0");
  MustOn("router", {"ip", "link", "set", "slb1-data", "up"});
  AwaitRoutes("01");
  const Output emptied = On("client", {"beaverctl", "apply", "-f", "-"},
                            "groups: [{name: web, removal_delay: 0, backends: [], services: [{vip: "
                            "203.0.113.10, protocol: tcp, port: 80}]}]");
  ASSERT_EQ(emptied.err, "");
  AwaitRoutes("");
}

TEST_F(AnnounceTest, AnSlbWhoseHostFallsSilentLosesItsRoutes) {
  MustOn("slb1",
         {"nft", "table ip cut { chain o { type filter hook output priority 0; drop; }; }"});
  AwaitRoutes("0");
}

TEST_F(AnnounceTest, AServiceThatIsDownHasItsVipWithdrawn) {
  EditConfig("port: 80}", "port: 80, when_down: withdraw}");
  const auto await_vips = [&](double count) {
    for (const char* slb : {"slb0", "slb1"})
      Await("the announcements", [&] { return Metric(slb, "slb_announced_vips") == count; });
  };
  for (const char* host : {"backend0", "backend1", "backend2"}) Must(lab().StopApp(host));
  await_vips(1);
  Await("the router to hear", [&] {
    return MustOn("router", {"ip", "route", "show", "proto", "bird"}).empty();
  });
  Must(lab().StartApp("backend1"));
  await_vips(2);
  AwaitRoutes("01");
}

}  // namespace
}  // namespace beaver::test
