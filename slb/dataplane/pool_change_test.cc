#include "slb/control/trace.h"
#include "slb/dataplane/forwarder_fixture.h"

namespace beaver::test {
namespace {

class PoolChangeTest : public ForwarderTest {
 protected:
  static Bytes Segment(uint16_t port, uint8_t flags = kAck) {
    return IpPacket{.source_port = port, .tcp_flags = flags}.Build();
  }
  static bool Unsure(const Bytes& out) { return (OuterPort(out) & 0x4000) == 0; }

  std::vector<int> Destinations(uint16_t first_port, uint8_t flags = kAck) {
    std::vector<int> destinations;
    for (uint16_t port = first_port; port < first_port + 50; ++port) {
      destinations.push_back(BackendOf(Forward(Frame(Segment(port, flags))).out));
    }
    return destinations;
  }

  // Plays the backends, of which only `owner` has the connection. Returns those that got the
  // packet.
  std::vector<int> Search(uint16_t port, int owner) {
    Bytes out = Forward(Frame(Segment(port))).out;
    std::vector<int> visited = {BackendOf(out)};
    while (visited.back() != owner && Unsure(out) && visited.size() < 10) {
      const Wrapping back{"198.18.1." + std::to_string(visited.back()), "198.18.0.10", 1, kSid};
      out = Forward(Frame(back.Around(Segment(port)))).out;
      EXPECT_EQ(InnerOf(out), Segment(port));
      visited.push_back(BackendOf(out));
    }
    return visited;
  }

  v1::Trace Trace(uint16_t port, const std::string& to = "203.0.113.10:80") {
    v1::TraceRequest request;
    request.set_protocol(v1::PROTOCOL_TCP);
    request.set_source("198.19.0.2:" + std::to_string(port));
    request.set_destination(to);
    return slb::TraceFlow(request, *builder_, *tables_, *flows_, now_);
  }
};

TEST_F(PoolChangeTest, FlowsStayWhenThePoolGrowsAndMoveWhenTheirBackendLeaves) {
  using testing::Contains;
  using testing::Each;
  EXPECT_THAT(Destinations(1000), Each(10));
  SetBackend(1, v1::PRESENCE_MEMBER, 1);
  EXPECT_THAT(Destinations(1000), Each(10));
  EXPECT_THAT(Destinations(2000), AllOf(Contains(10), Contains(11)));
  SetBackend(0, v1::PRESENCE_ABSENT, 1);
  EXPECT_THAT(Destinations(1000), Each(11));
}

TEST_F(PoolChangeTest, WeightZeroKeepsOldConnectionsAndTakesNoNewOnes) {
  EXPECT_THAT(Destinations(1000), testing::Each(10));
  SetBackend(1, v1::PRESENCE_MEMBER, 1);
  SetBackend(0, v1::PRESENCE_MEMBER, 0);
  EXPECT_THAT(Destinations(1000), testing::Each(10));
  EXPECT_THAT(Destinations(2000), testing::Each(11));
  EXPECT_THAT(Destinations(1000, kSyn), testing::Each(11));  // The same ports, used again.
}

TEST_F(PoolChangeTest, ARestartedControllerDoesNotChangeThePool) {
  SetBackend(0, v1::PRESENCE_UNKNOWN, 1);
  SetBackend(1, v1::PRESENCE_UNKNOWN, 1);
  EXPECT_THAT(Destinations(1000), testing::Each(10));
}

TEST_F(PoolChangeTest, AnUnhealthyMemberLosesItsCachedFlows) {
  EXPECT_THAT(Destinations(1000), testing::Each(10));
  assignment_.mutable_groups(0)->mutable_backends(0)->set_pool(v1::POOL_STATE_OUT);
  SetBackend(1, v1::PRESENCE_MEMBER, 1);
  EXPECT_THAT(Destinations(1000), testing::Each(11));
}

TEST_F(PoolChangeTest, BringingABackendBackRestoresTheTable) {
  SetBackend(1, v1::PRESENCE_MEMBER, 1);
  SetBackend(2, v1::PRESENCE_MEMBER, 3);
  const std::vector<slb::TargetIndex> before = tables_->pools.front().maglev->slots();
  SetBackend(1, v1::PRESENCE_ABSENT, 1);
  EXPECT_FALSE(tables_->pools.front().maglev->slots() == before);
  SetBackend(1, v1::PRESENCE_MEMBER, 1);
  EXPECT_TRUE(tables_->pools.front().maglev->slots() == before);
}

TEST_F(PoolChangeTest, AConnectionFromAnotherSlbIsFoundAfterTwoChanges) {
  SetBackend(1, v1::PRESENCE_MEMBER, 1);
  SetBackend(2, v1::PRESENCE_MEMBER, 1);
  std::set<size_t> tries;
  for (uint16_t port = 1; port < 100; ++port) {
    const std::vector<int> visited = Search(port, 10);
    EXPECT_EQ(visited.back(), 10);
    tries.insert(visited.size());
    EXPECT_THAT(Search(port, 10), ElementsAre(10));  // The SLB has learnt it.
  }
  EXPECT_THAT(tries, ElementsAre(1, 2, 3));
}

TEST_F(PoolChangeTest, ANewSlbLearnsTheEarlierPoolsFromTheController) {
  SetBackend(1, v1::PRESENCE_MEMBER, 1);
  const std::vector<int> owners = Destinations(1000, kSyn);
  SetBackend(0, v1::PRESENCE_MEMBER, 0);
  SetBackend(2, v1::PRESENCE_MEMBER, 5);
  auto& then = *assignment_.mutable_groups(0)->add_earlier_pools()->mutable_weights();
  then["web0"] = 1;
  then["web2"] = 0;
  Restart({});
  for (uint16_t i = 0; i < 50; ++i) EXPECT_EQ(Search(1000 + i, owners[i]).back(), owners[i]);
}

TEST_F(PoolChangeTest, APacketThatNobodyOwnsEndsAtTheSlotsOwner) {
  SetBackend(0, v1::PRESENCE_MEMBER, 0);
  SetBackend(1, v1::PRESENCE_MEMBER, 1);
  EXPECT_THAT(Search(1, 0), ElementsAre(11, 10, 11));
  EXPECT_THAT(Search(1, 0), ElementsAre(11));
  EXPECT_FALSE(Unsure(Forward(Frame(Segment(2, kSyn))).out));
  EXPECT_FALSE(Unsure(Forward(Frame(Segment(2))).out));
}

TEST_F(PoolChangeTest, AReturnedPacketKeepsWhatItsStampSaid) {
  for (const auto& [carried, expected] :
       {std::pair<uint64_t, uint64_t>(0, 0), {5, kSid}, {kSid + 1, kSid + 1}}) {
    const Wrapping back{"198.18.1.10", "198.18.0.10", 1, carried};
    ExpectWrapped(Forward(Frame(back.Around(Segment(1)))).out, {.sid = expected}, Segment(1));
  }
  EXPECT_EQ(Forward(Frame(Wrapping{"198.19.0.2", "198.18.0.10"}.Around(Segment(1)))).outcome,
            "drop_geneve_from_stranger");
  EXPECT_EQ(
      Forward(Frame(Wrapping{"198.18.4.10", "198.18.0.10", 0xabcdef}.Around(Segment(1)))).outcome,
      "drop_bad_geneve");
}

TEST_F(PoolChangeTest, AFloodIsForwardedByHashAndEvictsNothing) {
  Restart({}, 256);
  Destinations(1000, kSyn);
  SetBackend(1, v1::PRESENCE_MEMBER, 1);
  for (uint16_t port = 2000; port < 6000; port += 50) {
    EXPECT_THAT(Destinations(port, kSyn), AllOf(testing::Contains(10), testing::Contains(11)));
  }
  EXPECT_GT(forwarder_->counters()[slb::Outcome::kFlowTableFull], 3000);
  EXPECT_THAT(Destinations(1000), testing::Each(10));
}

TEST_F(PoolChangeTest, TraceAgreesWithThePacketsAndSaysWhy) {
  Destinations(1000, kSyn);
  SetBackend(1, v1::PRESENCE_MEMBER, 1);
  for (const uint16_t first : {1000, 2000}) {
    std::vector<int> traced;
    for (uint16_t port = first; port < first + 50; ++port) {
      const v1::Trace trace = Trace(port);
      EXPECT_EQ(trace.choice(), first == 1000 ? v1::CHOICE_FLOW_TABLE : v1::CHOICE_HASH);
      EXPECT_EQ(trace.earlier_owners_size(), trace.slot_owner() == "web1" ? 1 : 0);
      traced.push_back(trace.backend() == "web0" ? 10 : 11);
    }
    EXPECT_EQ(traced, Destinations(first, kSyn));
  }
  EXPECT_EQ(Trace(1, "203.0.113.10:81").choice(), v1::CHOICE_NO_SERVICE);
  EXPECT_EQ(Trace(1, "203.0.113.20:80").choice(), v1::CHOICE_NO_BACKEND);
  EXPECT_EQ(Trace(1, "203.0.113.10:21000").backend(), "web1");
  EXPECT_FALSE(Trace(1, "203.0.113.30:80").reachable());
}

}  // namespace
}  // namespace beaver::test
