// Rate limits on the real daemons. tools/bench measures how closely they are met.

#include "beaver/v1/gossip.grpc.pb.h"
#include "common/rpc/rpc.h"
#include "tests/e2e/lab_fixture.h"
#include "tests/e2e/limit_loads.h"
#include "tests/e2e/sockets.h"
#include "tests/support/packets.h"
#include "tools/lab/cuts.h"

namespace beaver::test {
namespace {

class LimitsTest : public LabTest {
 protected:
  void AwaitViews(const std::string& views, bool backends = false) const {
    Await("the views " + views, [&] {
      std::this_thread::sleep_for(50ms);
      return ViewsOf(lab(), backends) == views;
    });
  }

  void AwaitShare(const std::string& host, double least, double most,
                  const std::string& kind = "packets") const {
    Await(fmt::format("{} to have a share from {} to {}", host, least, most), [&] {
      std::this_thread::sleep_for(50ms);
      const auto share = Metric(
          host, fmt::format(R"(limit_share{{group="web",limit="flood",kind="{}",mode="enforce"}})",
                            kind));
      return share >= least && share <= most;
    });
  }

  void Cut(const std::vector<std::string>& from, const std::vector<std::string>& to) const {
    Must(lab::AddCut(lab().spec(), {from, to}));
  }

  // However slow the machine is, no more can have come.
  static void ExpectWithin(const PacketLoad& load, double rate, WallTime start) {
    const uint64_t received = load.received();
    EXPECT_LE(received,
              rate * (std::chrono::duration<double>(WallNow() - start).count() + 0.1) + 8);
    EXPECT_GT(received, 0);
  }

  uint64_t Bypasses(const std::string& backend) const {
    uint64_t sum = 0;
    for (const char* reason : {"unstamped", "non_member", "unreserved_id", "stamped_zero"})
      sum +=
          Metric(backend, fmt::format(R"(backend_bypasses_total{{reason="{}"}})", reason)).value();
    return sum;
  }
};

TEST_F(LimitsTest, SharesFollowDemandAndTheSlbsThatCount) {
  StartLab(Roomy({.slbs = 3, .backends = 1, .app = "none"}));
  EXPECT_EQ(Ctl({"limits"}).out, "No limit is set.\n");
  EXPECT_THAT(MustOn("slb0", {"ss", "-lun"}), Not(HasSubstr(":7441")));
  SetLimits(lab(), {"name: flood, packets: 300/s"});
  AwaitViews("slb0 slb1 slb2");
  const WallTime start = WallNow();
  PacketLoad load(lab(), {});
  load.SetRates({900});
  AwaitShare("slb0", 290, 300);
  load.SetRates({0, 900});
  AwaitShare("slb1", 290, 300);
  Await("the drops to show", [&] { return Counter("slb1", "drop_over_limit") > 0; });
  EXPECT_THAT(Ctl({"limits"}).out,
              AllOf(HasSubstr("Limit web/flood: {packets: 300/s}"), HasSubstr("3 of 3")));
  EXPECT_THAT(Ctl({"status"}).out, HasSubstr("flood 300/s"));
  EXPECT_GT(CtlJson({"limits"})["teams"][0]["limiters"][0]["limits"][0]["dropped"], 0);

  Must(lab().Stop("slb2"));
  Await("the others to be all",
        [&] { return Metric("slb1", R"(limiter_team_size{group="web"})") == 2; });
  AwaitShare("slb1", 290, 300);

  // One that has crashed cannot be told from one that is cut off, even by a new controller.
  EXPECT_THAT(Ctl({"limits", "forget", "slb0"}).err, HasSubstr("slb0 is connected"));
  Must(lab().Stop("slb0", SIGKILL));
  Must(lab().Restart("controller0"));
  Reconnect();
  AwaitViews("slb1");
  AwaitShare("slb1", 150, 150);
  AwaitFinding("hears nothing from slb0");
  Await("slb0 to be forgotten", [&] { return Ctl({"limits", "forget", "slb0"}).exit_code == 0; });
  AwaitShare("slb1", 300, 300);
  ExpectWithin(load, 300, start);

  SetLimits(lab(), {});
  Await("the list to go", [&] { return Must(admin().GetConfig()).slb_limiters().empty(); });
}

TEST_F(LimitsTest, ViewsNeedNoEtcdAndOutlastEveryController) {
  StartLab(Roomy({.controllers = 3, .slbs = 3, .backends = 1, .app = "none"}));
  SetLimits(lab(), {"name: flood, packets: 300/s"});
  AwaitViews("slb0 slb1 slb2");
  const WallTime start = WallNow();
  PacketLoad load(lab(), {});
  load.SetRates({600});
  Cut({"slb0"}, {"slb2"});
  AwaitFinding("its link to slb2 is cut");
  AwaitShare("slb0", 290, 300);

  Must(lab().Stop("etcd", SIGKILL));
  Must(lab().Restart("controller1", SIGKILL));
  Cut({"slb0", "controller0"}, {"slb1", "slb2", "controller1", "controller2"});
  load.SetRates({600, 600});
  AwaitViews("slb0 | slb1 slb2");
  AwaitShare("slb0", 100, 100);
  AwaitShare("slb1", 195, 200);
  Must(lab::HealCuts(lab().spec()));
  AwaitViews("slb0 slb1 slb2");

  for (const char* controller : {"controller0", "controller1", "controller2"})
    Must(lab().Stop(controller, SIGKILL));
  load.SetRates({0, 0, 600});
  AwaitShare("slb2", 290, 300);
  Cut({"slb2"}, {"slb0", "slb1"});
  AwaitShare("slb2", 100, 100);
  Await("the panic", [&] { return Metric("slb2", R"(limiter_view_size{group="web"})") == 0; });
  ExpectWithin(load, 300, start);
}

TEST_F(LimitsTest, BackendsShareALimitOnRepliesAndDisturbNoSnapshot) {
  StartLab(Roomy({.slbs = 1, .app = "none"}));
  SetLimits(lab(), {"name: flood, out: 3Mbit/s"});
  AwaitViews("backend0 backend1 backend2", true);
  const uint64_t bypasses = Bypasses("backend0");
  const DownloadLoad load(lab(), {4});
  AwaitShare("backend0", 2.9e6, 3e6, "out");
  Await("a drop", [&] { return Counter("backend0", "drop_over_limit") > 0; });
  AwaitVerdict("accepted");

  // Its host now answers the others' gossip with ICMP, and it is no member.
  Must(lab::EndProcesses({DaemonOf("backend2")}, SIGKILL));
  AwaitViews("backend0 backend1", true);
  AwaitShare("backend0", 1.9e6, 2e6, "out");
  AwaitVerdict("accepted", Request(true));
  Must(lab().Start("backend2"));

  // One that has lost the controller goes on gossiping.
  AwaitViews("backend0 backend1 backend2", true);
  Cut({"backend1"}, {"controller0"});
  AwaitViews("backend0 backend2", true);
  AwaitVerdict("accepted", Request(true));
  EXPECT_EQ(Bypasses("backend0"), bypasses);
}

TEST_F(LimitsTest, AnSlbThatWasCutOffBeforeTheFirstLimitIsReported) {
  StartLab(Roomy({.backends = 1, .app = "none"}));
  Cut({"slb1"}, {"controller0"});
  Await("slb1 to be missed", [&] { return Must(admin().GetStatus()).slbs_size() == 1; });
  SetLimits(lab(), {"name: flood, packets: 300/s"});
  AwaitFinding("its traffic comes on top of the limits");
  EXPECT_THAT(Ctl({"limits", "forget", "slb1"}).err, HasSubstr("is still forwarding"));
}

TEST_F(LimitsTest, AClientsLimitHoldsOverAllSlbs) {
  StartLab(Roomy({.slbs = 4, .backends = 1, .app = "none"}));
  SetLimits(lab(), {"name: flood, packets: 100/s, per: client"});
  AwaitViews("slb0 slb1 slb2 slb3");
  PacketLoad load(lab(), {});
  load.SetRates({90, 90, 90, 90});  // No SLB alone has cause to drop any.
  Await("each SLB to drop some", [&] {
    return std::ranges::all_of(std::array{"slb0", "slb1", "slb2", "slb3"}, [&](const char* slb) {
      return Counter(slb, "drop_over_limit") > 50;
    });
  });
}

TEST_F(LimitsTest, GossipCannotBeReplayedOrAlteredAndNobodySpeaksForAnother) {
  StartLab(Roomy({.backends = 1, .limits = {"name: flood, packets: 300/s"}}));
  AwaitViews("slb0 slb1");
  const Path file = scratch_.path() / "gossip.pcap";
  MustOn("slb0", {"tcpdump", "-Z", "root", "-i", "eth0", "--immediate-mode", "-c1", "-w", file,
                  "udp dst port 7441 and src 198.18.2.11"});
  const Bytes frame = FromPcap(Must(ReadFile(file))).at(0);
  std::string overheard(frame.begin() + 42, frame.end());
  const UniqueFd socket =
      Connected(OpenSocket(lab(), "router", SOCK_DGRAM), {Ip("198.18.2.10"), 7441});
  SendText(socket, overheard);
  ++overheard[20];
  SendText(socket, overheard);
  for (const char* reason : {"replayed", "bad_mac"}) {
    Await(reason, [&] {
      return Metric("slb0", fmt::format(R"(gossip_datagram_drops_total{{reason="{}"}})", reason)) ==
             1;
    });
  }

  const Credentials backend = Must(Credentials::Read(FolderOf("backend0") / "tls.pem"));
  v1::gossip::Card card;
  card.set_kind(v1::gossip::Card::KIND_SLB);
  card.set_name("backend0");
  const Status refusal = lab().Enter("router", [&] {
    grpc::ClientContext call;
    v1::gossip::Card answer;
    return FromGrpc(v1::gossip::Introductions::Stub(DialController("198.18.2.2:7420", &backend))
                        .Introduce(&call, card, &answer));
  });
  EXPECT_THAT(Message(refusal),
              HasSubstr(R"(backend "backend0" may not speak for slb "backend0")"));
}

TEST_F(LimitsTest, ALimiterWhosePortIsTakenKeepsItsSliceAndSaysWhy) {
  StartLab(Roomy({.backends = 1, .app = "none"}));
  UniqueFd squatter = Bound(OpenSocket(lab(), "slb1", SOCK_DGRAM), {IpAddress::FromV4(0), 7441});
  SetLimits(lab(), {"name: flood, packets: 300/s"});
  AwaitFinding("cannot listen on UDP 0.0.0.0:7441");
  AwaitShare("slb1", 150, 150);
  squatter = {};
  AwaitViews("slb0 slb1");
}

}  // namespace

}  // namespace beaver::test
