#include "common/address.h"

#include "tests/support/matchers.h"
#include "tests/support/packets.h"

namespace beaver::test {
namespace {

TEST(Address, PrintsBothFamiliesInCanonicalForm) {
  EXPECT_EQ(Ip("203.0.113.10").v4(), 0xcb00710aU);
  EXPECT_EQ(Ip("2001:0DB8:0::10").ToString(), "2001:db8::10");
  EXPECT_EQ(Ip("::ffff:203.0.113.10").ToString(), "203.0.113.10");
  EXPECT_FALSE(Ip("2001:db8::10").is_v4());
}

TEST(Address, RefusesWhatIsAmbiguous) {
  for (const std::string text : {"", "1.2.3", "1.2.3.256", "010.1.1.1", "1.2.3.4 ", "host"}) {
    EXPECT_THAT(ErrorOf(IpAddress::Parse(text)), HasSubstr("is not an IP address")) << text;
  }
  EXPECT_FALSE(IpAddress::Parse(std::string("1.2.3.4\0x", 9)).ok());
}

TEST(Address, KnowsWhatIsUnicast) {
  for (const char* text :
       {"0.0.0.0", "127.0.0.1", "224.0.0.1", "255.255.255.255", "::", "::1", "ff02::1"}) {
    EXPECT_FALSE(Ip(text).IsUnicast()) << text;
  }
  EXPECT_TRUE(Ip("223.255.255.255").IsUnicast());
  EXPECT_TRUE(Ip("2001:db8::1").IsUnicast());
}

TEST(Prefix, ContainsItsSubnetAndNoOtherFamily) {
  const Prefix prefix = Must(Prefix::Parse("198.18.0.10/23"));
  EXPECT_TRUE(prefix.Contains(Ip("198.18.1.255")));
  EXPECT_FALSE(prefix.Contains(Ip("198.18.2.0")));
  EXPECT_FALSE(Must(Prefix::Parse("0.0.0.0/0")).Contains(Ip("2001:db8::1")));
  EXPECT_EQ(Must(Prefix::Parse("2001:db8::1")).length, 128);
  EXPECT_THAT(ErrorOf(Prefix::Parse("198.18.0.0/33")), HasSubstr("from 0 to 32"));
}

TEST(Endpoint, SurvivesTextAndSockaddr) {
  for (const char* text : {"198.18.2.2:7420", "[2001:db8::2]:1"}) {
    EXPECT_EQ(Endpoint::FromSockaddr(Must(Endpoint::Parse(text)).ToSockaddr()).ToString(), text);
  }
  for (const char* text : {"198.18.2.2", "2001:db8::2:80", "host:0", "host:65536", ":80"}) {
    EXPECT_FALSE(HostPort::Parse(text).ok()) << text;
  }
}

}  // namespace
}  // namespace beaver::test
