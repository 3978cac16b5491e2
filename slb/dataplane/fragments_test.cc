#include <numeric>

#include "slb/dataplane/forwarder_fixture.h"

namespace beaver::test {
namespace {

using FragmentTest = ForwarderTest;

Bytes Counting(size_t size) {
  Bytes bytes(size);
  std::iota(bytes.begin(), bytes.end(), 0);
  return bytes;
}

TEST_F(FragmentTest, AllReachTheirFlowsBackendInAnyOrder) {
  SetBackend(1, v1::PRESENCE_MEMBER, 1);
  SetBackend(2, v1::PRESENCE_MEMBER, 1);
  uint16_t id = 0;
  for (IpPacket packet : {IpPacket{.protocol = kUdp, .destination_port = 53}, IpPacket{},
                          IpPacket{.source = kClient6,
                          .destination = kVip6,
                          .protocol = kUdp,
                          .destination_port = 53,
                          .extensions = {{0, Bytes(7)}}}}) {
    std::set<int> used;
    std::array order = {0, 1, 2, 3};
    do {
      packet.source_port = ++id;
      packet.payload = Counting(200);
      const std::vector<Bytes> fragments = Fragments(packet, 56, id);
      std::vector<Bytes> sent;
      for (const int i : order)
        std::ranges::copy(Forward(Frame(fragments.at(i))).all, std::back_inserter(sent));
      const int backend = BackendOf(Forward(Frame(packet.Build())).out);
      used.insert(backend);
      std::vector<Bytes> inner;
      for (const Bytes& out : sent) {
        EXPECT_EQ(BackendOf(out), backend);
        inner.push_back(InnerOf(out));
      }
      ASSERT_THAT(inner, testing::UnorderedElementsAreArray(fragments));
      EXPECT_EQ(inner.front(), fragments.front());  // The backend needs that for target_port.
    } while (std::ranges::next_permutation(order).found);
    EXPECT_EQ(used.size(), 3);
  }
}

TEST_F(FragmentTest, TheyFollowAFlowThatAnotherWorkerHas) {
  const auto packet = [](uint16_t port) {
    return IpPacket{
        .protocol = kUdp, .source_port = port, .destination_port = 53, .payload = Bytes(20)};
  };
  for (uint16_t port = 1; port < 20; ++port) Forward(Frame(packet(port).Build()));
  SetBackend(1, v1::PRESENCE_MEMBER, 1000);
  BeWorker(1);
  for (uint16_t port = 1; port < 20; ++port) {
    for (const Bytes& fragment : Fragments(packet(port), 16, port))
      EXPECT_EQ(BackendOf(Forward(Frame(fragment)).out), 10);
  }
}

TEST_F(FragmentTest, OneThatWaitedGetsTheIdOfWhenItLeaves) {
  const std::vector<Bytes> fragments = Fragments({.payload = Bytes(20)}, 24);
  EXPECT_EQ(Forward(Frame(fragments[1])).outcome, "fragment_held");
  builder_->cell(GroupId(1))->Publish(SnapshotId(kSid + 1));
  ExpectWrapped(Forward(Frame(fragments[0])).all.at(1), {.sid = kSid + 1}, fragments[1]);
}

TEST_F(FragmentTest, OrphansAreBoundedInNumberAndTime) {
  const auto fragment = [](uint16_t id, int index) {
    return Frame(Fragments({.payload = Bytes(20)}, 24, id)[index]);
  };
  for (uint16_t id = 0; id < 600; ++id) Forward(fragment(id, 1));
  EXPECT_EQ(rte_mempool_in_use_count(Buffers()), 512);
  EXPECT_EQ(forwarder_->counters()[slb::Outcome::kFragment], 88);
  EXPECT_EQ(Forward(fragment(0, 0)).all.size(), 1);
  EXPECT_EQ(Forward(fragment(599, 0)).all.size(), 2);
  now_ += 2s;
  ForwardAll({});
  EXPECT_EQ(forwarder_->counters()[slb::Outcome::kFragment], 599);
  EXPECT_EQ(Forward(fragment(599, 1)).outcome, "fragment_held");  // Its first is forgotten too.
}

TEST_F(FragmentTest, APacketThatAllowsItIsSplitBeforeWrapping) {
  self_.mtu = 1000;
  Restart({});
  IpPacket packet{
      .protocol = kUdp, .destination_port = 53, .payload = Counting(2500), .fragment = 0, .id = 7};
  const auto expect_pieces = [&](const Bytes& in, const std::vector<Bytes>& pieces) {
    const Fate fate = Forward(Frame(in));
    EXPECT_EQ(fate.outcome, "forwarded fragmented");
    ASSERT_EQ(fate.all.size(), pieces.size());
    for (size_t i = 0; i < pieces.size(); ++i) ExpectWrapped(fate.all[i], {.sid = kSid}, pieces[i]);
  };
  const std::vector<Bytes> pieces = Fragments(packet, 928);
  expect_pieces(packet.Build(), pieces);
  expect_pieces(Fragments(packet, 2 * 928).front(), {pieces[0], pieces[1]});

  // Of its options, the later pieces get only those with the "copied" flag.
  packet.ip_options = {0x94, 4, 0, 0, 7, 3, 4, 0};
  const Fate fate = Forward(Frame(packet.Build()));
  ASSERT_EQ(fate.all.size(), 3);
  EXPECT_EQ(Slice(InnerOf(fate.all[0]), 20, 8), packet.ip_options);
  EXPECT_EQ(InnerOf(fate.all[1]).at(0), 0x46);
  Bytes joined;
  for (const Bytes& out : fate.all) {
    const Bytes inner = InnerOf(out);
    const size_t header = (inner[0] & 0xf) * 4;
    EXPECT_EQ(Checksum(Slice(inner, 0, header)), Bytes(2));
    EXPECT_EQ((ReadNumber(inner, 6, 2) & 0x1fff) * 8, joined.size());
    std::ranges::copy(Slice(inner, header), std::back_inserter(joined));
  }
  EXPECT_EQ(joined, Slice(packet.Build(), 28));
}

}  // namespace
}  // namespace beaver::test
