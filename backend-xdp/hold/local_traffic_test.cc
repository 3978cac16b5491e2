#include "backend-xdp/hold/local_traffic.h"

#include "tests/support/matchers.h"
#include "tests/support/packets.h"

namespace beaver::backend {
namespace {

TEST(LocalPacket, GivesBothEndsInEitherFamily) {
  for (const char* address : {"127.0.0.1", "::1"}) {
    for (const uint8_t protocol : {test::kTcp, test::kUdp}) {
      test::IpPacket packet{address, address, protocol, 40000, 6379, test::kSyn};
      if (test::Ip(address).is_v4()) packet.ip_options = test::Bytes(40, 1);
      const auto parsed =
          LocalPacket::Parse(test::Resized(packet.Build(), LocalPacket::kHeaderBytes));
      ASSERT_TRUE(parsed);
      EXPECT_EQ(parsed->protocol, protocol);
      EXPECT_TRUE(parsed->source == Endpoint(test::Ip(address), 40000));
      EXPECT_TRUE(parsed->destination == Endpoint(test::Ip(address), 6379));
      EXPECT_EQ(parsed->opens_connection, protocol == test::kTcp);
    }
  }
  EXPECT_FALSE(LocalPacket::Parse(test::IpPacket{.tcp_flags = test::kSyn | test::kAck}.Build())
                   ->opens_connection);
}

TEST(LocalPacket, IsNothingWithoutPorts) {
  const test::Bytes whole = test::IpPacket().Build();
  for (size_t size = 0; size < whole.size(); ++size) {
    EXPECT_FALSE(LocalPacket::Parse(test::Resized(whole, size))) << size;
  }
  EXPECT_FALSE(LocalPacket::Parse(test::Patched(whole, 0, {0x44})));
  EXPECT_FALSE(LocalPacket::Parse(test::Icmp("::1", "::1", 128, 0, 0, test::Bytes(40)).Build()));
  for (const test::Bytes& piece : test::Fragments({.payload = test::Bytes(100)}, 48)) {
    EXPECT_FALSE(LocalPacket::Parse(piece));
  }
}

}  // namespace
}  // namespace beaver::backend
