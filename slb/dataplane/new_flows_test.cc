// Where new flows go, and which old ones stay, as the pool and its health change.

#include "slb/control/path_prober.h"
#include "slb/dataplane/forwarder_fixture.h"

namespace beaver::test {
namespace {

using testing::Contains;
using testing::Each;

class NewFlowsTest : public ForwarderTest {
 protected:
  // For 200 client ports.
  std::vector<int> Owners(IpPacket packet) {
    std::vector<int> owners;
    for (const uint16_t end = packet.source_port + 200; packet.source_port < end;
         ++packet.source_port) {
      const Fate fate = Forward(Frame(packet.Build()));
      owners.push_back(fate.outcome == "forwarded" ? BackendOf(fate.out) : 0);
    }
    return owners;
  }

  v1::BackendPlan& Plan(int index) {
    return *assignment_.mutable_groups(0)->mutable_backends(index);
  }
  v1::Service& Service(int index) {
    return *assignment_.mutable_groups(0)->mutable_services(index);
  }

  void SetPool(int index, v1::PoolState state) {
    Plan(index).set_pool(state);
    SetBackend(index, v1::PRESENCE_MEMBER, state == v1::POOL_STATE_SERVING ? 1 : 0);
  }

  void SetUnreachable(const std::set<IpAddress>& backends) {
    builder_->SetUnreachable(backends);
    Rebuild();
  }

  const IpPacket syn_{.tcp_flags = kSyn};
  const IpPacket later_syn_{.tcp_flags = kSyn, .sequence = 77};
  const IpPacket datagram_{.protocol = kUdp, .destination_port = 53};
};

TEST_F(NewFlowsTest, AReusedPortFollowsThePresentPoolAndARepeatedSynStaysPut) {
  EXPECT_THAT(Owners(syn_), Each(10));
  SetPool(1, v1::POOL_STATE_SERVING);
  EXPECT_THAT(Owners(syn_), Each(10));
  const std::vector<int> fresh = Owners(later_syn_);
  EXPECT_THAT(fresh, AllOf(Contains(10), Contains(11)));
  SetPool(1, v1::POOL_STATE_DRAINING);
  EXPECT_EQ(Owners(later_syn_), fresh);
  EXPECT_EQ(Owners({}), fresh);
}

TEST_F(NewFlowsTest, SourceHashingKeepsAClientsNewConnectionsTogetherWhateverPortsItHasUsed) {
  Owners({.source_port = 40100, .destination_port = 8000, .tcp_flags = kSyn});
  SetPool(0, v1::POOL_STATE_SERVING);
  Plan(1).set_pool(v1::POOL_STATE_SERVING);
  SetBackend(1, v1::PRESENCE_MEMBER, 1000);
  EXPECT_THAT(Owners({.destination_port = 8000, .tcp_flags = kSyn, .sequence = 77}), Each(11));
}

TEST_F(NewFlowsTest, UdpDrainsByItsOwnTimeoutOrTheServices) {
  Owners(datagram_);
  Owners({});
  SetPool(1, v1::POOL_STATE_SERVING);
  SetPool(0, v1::POOL_STATE_DRAINING);
  now_ += 28s;
  EXPECT_THAT(Owners(datagram_), Each(10));
  now_ += 34s;
  EXPECT_THAT(Owners(datagram_), Each(11));
  EXPECT_THAT(Owners({}), Each(10));

  Service(1).set_flow_timeout_ns(Nanos(1h).count());
  SetPool(0, v1::POOL_STATE_SERVING);
  SetPool(1, v1::POOL_STATE_DRAINING);
  Owners(datagram_);
  now_ += 59min;
  EXPECT_THAT(Owners(datagram_), Each(11));
}

TEST_F(NewFlowsTest, AFailingBackendKeepsOnlyItsTcpConnections) {
  Owners(syn_);
  Owners(datagram_);
  SetPool(1, v1::POOL_STATE_SERVING);
  Plan(0).set_keeps_connections(true);
  SetPool(0, v1::POOL_STATE_OUT);
  EXPECT_THAT(Owners({}), Each(10));
  EXPECT_THAT(Owners(datagram_), Each(11));
  EXPECT_THAT(Owners(syn_), Each(11));
}

TEST_F(NewFlowsTest, ASlowStartOnlyEverMovesSlotsToTheNewBackend) {
  SetPool(2, v1::POOL_STATE_SERVING);
  std::vector<slb::TargetIndex> before;
  const slb::TargetIndex warming =
      builder_->groups().at(GroupId(1)).backends.at(Ip("198.18.1.11")).target;
  for (const int percent : {5, 50, 100}) {
    Plan(1).set_held_back_percent(100 - percent);
    SetPool(1, v1::POOL_STATE_SERVING);
    const std::vector<slb::TargetIndex> slots = tables_->pools.front().maglev->slots();
    EXPECT_NEAR(std::ranges::count(slots, warming), 65537.0 / 3 * percent / 100, 300);
    for (size_t i = 0; i < before.size(); ++i)
      ASSERT_TRUE(slots[i] == before[i] || slots[i] == warming);
    before = slots;
  }
}

TEST_F(NewFlowsTest, AnUnreachableBackendGetsNoNewFlowsUnlessAllAre) {
  SetPool(1, v1::POOL_STATE_SERVING);
  const std::vector<int> owners = Owners(syn_);
  SetUnreachable({Ip("198.18.1.10")});
  EXPECT_EQ(Owners({}), owners);
  EXPECT_THAT(Owners(later_syn_), Each(11));
  SetUnreachable({Ip("198.18.1.10"), Ip("198.18.1.11")});
  EXPECT_EQ(Owners(syn_), owners);
}

TEST_F(NewFlowsTest, AServiceThatIsDownRefusesNewFlowsAndLetsConnectionsGoOn) {
  Owners(syn_);
  for (const int service : {0, 1, 4}) Service(service).set_refuse_when_down(true);
  Plan(0).set_last_resort(true);
  SetPool(0, v1::POOL_STATE_SERVING);
  EXPECT_THAT(Owners({}), Each(10));

  const Fate reset = Forward(Frame(later_syn_.Build()));
  EXPECT_EQ(reset.outcome, "drop_refused");
  EXPECT_EQ(reset.out.at(14 + 20 + 13), 0x14);
  EXPECT_EQ(ReadNumber(reset.out, 14 + 20 + 8, 4), 78);
  const Fate unreachable = Forward(Frame(datagram_.Build()));
  EXPECT_EQ(Slice(unreachable.out, 14 + 20),
            Slice(Icmp("203.0.113.10", "198.19.0.2", 3, 3, 0, datagram_.Build()).Build(), 20));
  const Bytes over_ipv6 = IpPacket{kClient6, kVip6, kUdp, 1, 53}.Build();
  EXPECT_EQ(Slice(Forward(Frame(over_ipv6)).out, 14 + 40),
            Slice(Icmp(kVip6, kClient6, 1, 4, 0, over_ipv6).Build(), 40));
  EXPECT_THAT(Owners({.destination_port = 8000, .tcp_flags = kSyn}),
              Each(10));  // It does not ask to.
}

TEST_F(NewFlowsTest, QuicGoesByItsConnectionIdIfThatNamesABackend) {
  Service(1).set_quic(true);
  for (const int i : {0, 1}) {
    Plan(i).mutable_backend()->set_quic_id(fmt::format("a00{}", i));
    SetPool(i, v1::POOL_STATE_SERVING);
  }
  const auto owners = [&](const Bytes& payload) {
    now_ += 1min;
    return Owners({.protocol = kUdp, .destination_port = 53, .payload = payload});
  };
  const std::vector<int> by_hash = owners({});
  const Bytes short_header = {0x40, 0x06, 0xa0, 0x01, 1, 2, 3, 4};
  const Bytes long_header = {0xc0, 0, 0, 0, 1, 7, 0x06, 0xa0, 0x01, 1, 2, 3, 4};
  EXPECT_THAT(owners(short_header), Each(11));
  EXPECT_THAT(owners(long_header), Each(11));
  for (const Bytes& other :
       {Patched(short_header, 1, {0xe6}), Patched(short_header, 3, {9}), Resized(short_header, 7),
        Patched(long_header, 5, {6}), Patched(long_header, 5, {8}), Resized(long_header, 5)}) {
    EXPECT_EQ(owners(other), by_hash);
  }
  SetPool(1, v1::POOL_STATE_DRAINING);
  EXPECT_THAT(owners(short_header), Each(11));
  EXPECT_THAT(owners(long_header), Each(10));  // A client has made that id up.
}

TEST_F(NewFlowsTest, ProbesFindABrokenPathWithinThreeSecondsAndItsRepair) {
  for (const int i : {0, 1}) {
    Plan(i).set_answers_probes(true);
    SetPool(i, v1::POOL_STATE_SERVING);
  }
  SetPool(2, v1::POOL_STATE_SERVING);  // Of the first release, and so never probed.
  int deaf = 0;
  const auto answer = [&](std::span<const uint8_t> frame) {
    const Bytes probe(frame.begin(), frame.end());
    if (BackendOf(probe) == deaf) return;
    const Wrapping back{"198.18.1." + std::to_string(BackendOf(probe)), "198.18.0.10", 1, 0};
    EXPECT_EQ(Forward(Frame(back.Around(InnerOf(probe)))).outcome, "probe_answered");
  };
  slb::PathProber prober(
      {answer, [&](slb::TargetIndex target) { return forwarder_->probe_answers(target); }});
  prober.SetBackends(*builder_);
  const auto run = [&](Nanos time) {
    for (; time > 0s; time -= slb::PathProber::kStep) prober.Step(*tables_);
    return prober.unreachable();
  };
  EXPECT_THAT(run(10s), IsEmpty());
  deaf = 11;
  EXPECT_THAT(run(1500ms), IsEmpty());
  EXPECT_THAT(run(1s), ElementsAre(Ip("198.18.1.11")));
  deaf = 0;
  EXPECT_THAT(run(1500ms), IsEmpty());
}

}  // namespace
}  // namespace beaver::test
