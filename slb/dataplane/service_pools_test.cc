// Services with backends of their own, and the fence.

#include "slb/dataplane/forwarder_fixture.h"

namespace beaver::test {
namespace {

class ServicePoolsTest : public ForwarderTest {
 protected:
  ServicePoolsTest() {
    for (v1::BackendPlan& entry : *Web().mutable_backends())
      entry.set_presence(v1::PRESENCE_MEMBER);
  }

  v1::GroupPlan& Web() { return *assignment_.mutable_groups(0); }

  v1::ServicePool& AddPool(uint16_t port, const std::vector<int>& backends) {
    v1::ServicePool& pool = *Web().add_service_pools();
    v1::Service& service = *pool.add_services() = Web().services(0);
    service.set_port(port);
    for (const int index : backends) *pool.add_backends() = Web().backends(index);
    Rebuild();
    return pool;
  }

  // The last bytes of their addresses, or zero for a packet that is dropped.
  std::set<int> BackendsOf(uint16_t port, uint8_t flags = kSyn) {
    std::set<int> reached;
    for (uint16_t source = 1000; source < 1100; ++source) {
      const Fate fate = Forward(Frame(
          IpPacket{.source_port = source, .destination_port = port, .tcp_flags = flags}.Build()));
      reached.insert(fate.out.empty() ? 0 : BackendOf(fate.out));
    }
    return reached;
  }

  void Fence(v1::FenceStage stage) {
    Web().set_fence(stage);
    Rebuild();
  }
};

TEST_F(ServicePoolsTest, EachServiceReachesOnlyItsOwn) {
  v1::ServicePool& shard = AddPool(7000, {1});
  AddPool(7001, {0, 2});
  EXPECT_THAT(BackendsOf(7000), ElementsAre(11));
  EXPECT_THAT(BackendsOf(7001), ElementsAre(10, 12));
  EXPECT_THAT(BackendsOf(80), ElementsAre(10, 11, 12));
  shard.mutable_backends(0)->set_pool(v1::POOL_STATE_OUT);
  Rebuild();
  EXPECT_THAT(BackendsOf(7000, kAck), ElementsAre(0));
  EXPECT_THAT(BackendsOf(80), ElementsAre(10, 11, 12));
}

TEST_F(ServicePoolsTest, FlowsLeaveABackendThatTheServiceNoLongerNames) {
  Rebuild();
  EXPECT_THAT(BackendsOf(80), ElementsAre(10, 11, 12));
  AddPool(80, {1, 2});
  Web().mutable_services()->DeleteSubrange(0, 1);
  Rebuild();
  EXPECT_THAT(BackendsOf(80, kAck), ElementsAre(11, 12));
}

TEST_F(ServicePoolsTest, TablesAreSharedAndOneBackendNeedsNone) {
  AddPool(7000, {1});
  AddPool(7001, {0, 2});
  AddPool(7002, {0, 2});
  AddPool(7003, {0, 1, 2});
  const std::vector<slb::Pool>& pools = tables_->pools;
  EXPECT_EQ(pools[1].maglev, nullptr);
  EXPECT_EQ(pools[2].maglev, pools[3].maglev);
  EXPECT_NE(pools[2].maglev, pools[0].maglev);
  EXPECT_EQ(pools[4].maglev, pools[0].maglev);
}

TEST_F(ServicePoolsTest, AnOlderControllersPlanSendsNoShardsPortAstray) {
  Web().mutable_services(0)->add_backends("web0");
  Rebuild();
  EXPECT_THAT(BackendsOf(80), ElementsAre(0));
}

TEST_F(ServicePoolsTest, ABackupOfUnknownStateStaysAsItWas) {
  v1::ServicePool& pool = AddPool(7000, {0, 1});
  pool.mutable_services(0)->add_backup("web1");
  pool.mutable_backends(1)->set_pool(v1::POOL_STATE_DRAINING);
  pool.mutable_backends(1)->mutable_backend()->set_weight(0);
  Rebuild();
  *pool.mutable_backends(1) = Web().backends(1);
  Rebuild();
  EXPECT_THAT(BackendsOf(7000), ElementsAre(10));
}

TEST_F(ServicePoolsTest, AFenceResetsTcpAndDropsTheRest) {
  AddPool(7000, {1});
  Fence(v1::FENCE_STAGE_CLOSED);
  for (const IpPacket& segment :
       {IpPacket{.tcp_flags = kSyn}, IpPacket{.destination_port = 7000, .payload = {1, 2, 3}},
        IpPacket{
            .source = "2001:db8:19::2", .destination = kVip6, .tcp_flags = kSyn, .payload = {1}}}) {
    const Bytes sent = segment.Build();
    const Fate fate = Forward(Frame(sent));
    EXPECT_EQ(fate.outcome, "drop_fenced");
    const size_t tcp = sent[0] == 0x45 ? 20 : 40;
    const Bytes reset = Slice(fate.out, 14);
    ASSERT_EQ(reset.size(), tcp + 20);
    EXPECT_EQ(ReadNumber(reset, tcp, 4),
              uint32_t{segment.destination_port} << 16 | segment.source_port);
    if (segment.tcp_flags == kSyn) {
      EXPECT_EQ(ReadNumber(reset, tcp + 8, 4),
                ReadNumber(sent, tcp + 4, 4) + 1 + segment.payload.size());
    } else {
      EXPECT_EQ(ReadNumber(reset, tcp + 4, 4), ReadNumber(sent, tcp + 8, 4));
    }
    EXPECT_EQ(reset[tcp + 13], segment.tcp_flags == kSyn ? 0x14 : 0x04);
    Bytes summed = Slice(reset, tcp == 20 ? 12 : 8);
    summed.insert(summed.end(), {0, kTcp, 0, 20});
    EXPECT_EQ(Checksum(summed), Bytes(2, 0));
  }
  for (const IpPacket& packet :
       {IpPacket{.tcp_flags = 0x04}, IpPacket{.protocol = kUdp, .destination_port = 53},
        IpPacket{.destination_port = 21000, .tcp_flags = 0x04}}) {
    const Fate fate = Forward(Frame(packet.Build()));
    EXPECT_EQ(fate.outcome, "drop_fenced");
    EXPECT_THAT(fate.all, IsEmpty());
  }
  EXPECT_EQ(Forward(Frame(IpPacket{.destination = "203.0.113.40"}.Build())).outcome, "forwarded");
}

TEST_F(ServicePoolsTest, TheGroupsOwnBackendsPassOnlyInTheSecondStage) {
  const Bytes carried = Frame(Wrapping{"198.18.1.10", "203.0.113.10", 1, 5}.Around(
      IpPacket{.source = "198.18.1.10"}.Build()));
  Fence(v1::FENCE_STAGE_CLOSED);
  EXPECT_THAT(Forward(carried).all, IsEmpty());
  Fence(v1::FENCE_STAGE_PEERS_ONLY);
  EXPECT_EQ(Forward(carried).outcome, "forwarded");
  EXPECT_EQ(Forward(Frame(IpPacket{}.Build())).outcome, "drop_fenced");
  Fence(v1::FENCE_STAGE_UNSPECIFIED);
  EXPECT_EQ(Forward(Frame(IpPacket{}.Build())).outcome, "forwarded");
}

}  // namespace
}  // namespace beaver::test
