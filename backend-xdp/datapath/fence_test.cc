#include <linux/pkt_cls.h>

#include "backend-xdp/datapath/datapath_fixture.h"

namespace beaver::test {
namespace {

class FenceTest : public DatapathTest {
 protected:
  // A letter for each kind of packet that gets in or out.
  std::string Passing(v1::FenceStage stage) {
    plan_.fence = stage;
    Must(datapath_->Configure(plan_, 1500));
    const Wrapping by_peer{.source = kPeer, .sid = 10};
    const auto unstamped = [&](const IpPacket& packet) {
      return RunCounted(datapath_->ingress_fd(), Frame(packet.Build()));
    };
    const std::vector<std::pair<char, Fate>> fates = {
        {'c', Receive(IpPacket{}.Build())},
        {'6', Receive(IpPacket{.source = "2001:db8:19::2", .destination = kVip6}.Build())},
        {'v', Receive(IpPacket{.source = kPeer}.Build())},
        {'p', Receive(IpPacket{.source = kPeer, .destination = kSelf}.Build(), by_peer)},
        {'d', unstamped({.destination = kSelf})},
        {'b', unstamped({})},
        {'s', unstamped({.destination = kSelf, .destination_port = 22})},
        {'o', unstamped({.destination = kSelf, .destination_port = 2222})},
        {'u',
         Transmit(
             IpPacket{.source = kTheVip, .destination = "198.19.0.2", .protocol = kUdp}.Build())},
        {'r',
         Transmit(
             IpPacket{.source = kTheVip, .destination = "198.19.0.2", .tcp_flags = 0x04}.Build())}};
    std::string passing;
    for (const auto& [letter, fate] : fates) {
      const bool dropped =
          fate.verdict == (letter == 'u' || letter == 'r' ? TC_ACT_SHOT : XDP_DROP);
      EXPECT_EQ(dropped, fate.counted == "drop_fenced") << letter;
      if (!dropped) passing += letter;
    }
    return passing;
  }
};

// Clients and peers by an SLB, a peer, direct and bypassing clients, SSH, other ports, and then UDP
// and a reset that leave.
TEST_F(FenceTest, KeepsOutClientsAndThenOnlyLetsPeersIn) {
  Load();
  EXPECT_EQ(Passing(v1::FENCE_STAGE_UNSPECIFIED), "c6vpdbsour");
  EXPECT_EQ(Passing(v1::FENCE_STAGE_CLOSED), "sor");
  EXPECT_EQ(Passing(v1::FENCE_STAGE_PEERS_ONLY), "vpsor");
  EXPECT_EQ(Passing(v1::FENCE_STAGE_UNSPECIFIED), "c6vpdbsour");
}

}  // namespace
}  // namespace beaver::test
