#include <google/protobuf/text_format.h>
#include <linux/pkt_cls.h>

#include "backend-xdp/datapath/datapath_fixture.h"

namespace beaver::test {
namespace {

class ReplyLimitTest : public DatapathTest {
 protected:
  // On one CPU, since a refund stays with the CPU that made it.
  void SetUp() override {
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(sched_getcpu(), &one);
    sched_setaffinity(0, sizeof one, &one);
    Load();
    meters_.emplace(datapath_->limit_maps().Memory());
  }

  // Each is a v1::Limit as text. Its rate is a byte a second, so only its burst passes, and one
  // packet more.
  void SetLimits(const std::vector<std::string>& texts) {
    limits_.clear();
    for (const std::string& text : texts) {
      v1::Limit& limit = limits_.emplace_back();
      EXPECT_TRUE(google::protobuf::TextFormat::ParseFromString(
          "kind: LIMIT_KIND_OUT seconds: 3600 amount: 28800 " + text, &limit));
      limit.set_name(std::to_string(++last_name_));
    }
    meters_->SetWholeLimits(limits_, ratelimit::Time(datapath_->Now().time_since_epoch()));
    datapath_->limit_maps().SetRules(limits_, *meters_);
  }

  // Of 1,000 bytes in IPv4 with TCP.
  static IpPacket Reply(IpPacket packet = {}) {
    if (packet.source == IpPacket().source) packet.source = kTheVip;
    if (packet.destination == IpPacket().destination) packet.destination = "198.19.0.2";
    if (packet.source_port == IpPacket().source_port) packet.source_port = 80;
    packet.payload = Bytes(960);
    return packet;
  }

  int Passed(const IpPacket& packet) {
    int passed = 0;
    for (int i = 0; i < 10; ++i)
      passed += Transmit(packet.Build()).verdict == TC_ACT_UNSPEC ? 1 : 0;
    return passed;
  }

  int last_name_ = 0;
  std::vector<v1::Limit> limits_;
  std::optional<ratelimit::Meters> meters_;
};

TEST_F(ReplyLimitTest, ALimitCoversItsScope) {
  const std::vector<std::pair<char, IpPacket>> packets = {
      {'t', Reply()},
      {'u', Reply({.protocol = kUdp, .source_port = 53})},
      {'6', Reply({.source = kVip6, .destination = "2001:db8:19::2"})},
      {'x', Reply({.destination = "192.0.2.7"})},
      {'h', Reply({.source = kSelf})},
      {'p', Reply({.destination = kPeer})}};
  for (const auto& [scope, limited] : std::vector<std::pair<std::string, std::string>>{
           {"", "tu6x"},
           {"vip: '2001:db8:100::10'", "6"},
           {"ports {first: 80 last: 90}", "t6x"},
           {"protocol: PROTOCOL_UDP", "u"},
           {"exempt: '192.0.2.0/24' exempt: '2001:db8:19::/48'", "tu"}}) {
    std::string seen;
    for (const auto& [letter, packet] : packets) {
      SetLimits({"burst: 3500 " + scope});
      const int passed = Passed(packet);
      EXPECT_THAT(passed, AnyOf(4, 10)) << letter;
      if (passed == 4) seen += letter;
    }
    EXPECT_EQ(seen, limited) << scope;
  }
  SetLimits({});
  EXPECT_EQ(Passed(Reply()), 10);
}

TEST_F(ReplyLimitTest, EachClientHasItsOwnAndObservingDropsNothing) {
  SetLimits({"burst: 1500 observe: true", "burst: 3500 per_client: true"});
  EXPECT_EQ(Passed(Reply()), 3);
  EXPECT_EQ(Transmit(Reply().Build()).counted, "drop_over_limit");
  EXPECT_EQ(Passed(Reply({.destination = "198.19.0.3"})), 3);
  EXPECT_EQ(Passed(Reply({.source = kVip6, .destination = "2001:db8:19::2"})), 3);
  EXPECT_EQ(Passed(Reply({.source = kVip6, .destination = "2001:db8:19::3"})), 0);
  const ratelimit::Usage observed = meters_->Read(ratelimit::IdOf(limits_[0]), 1s);
  EXPECT_EQ(observed.passed, 2000);
  EXPECT_EQ(observed.dropped, 4 * 1000 + 3 * 1020);

  SetLimits({"burst: 9999 observe: true", "burst: 3500"});  // It gets the same meter.
  EXPECT_EQ(Passed(Reply()), 4);
}

TEST_F(ReplyLimitTest, WhatOneLimitDropsNoOtherPaysFor) {
  SetLimits({"burst: 7500", "burst: 2500 ports {first: 81 last: 81}"});
  EXPECT_EQ(Passed(Reply({.source_port = 81})), 3);
  EXPECT_EQ(Passed(Reply()), 5);
}

TEST_F(ReplyLimitTest, ADatagramsFragmentsShareItsFate) {
  SetLimits({"burst: 1500 ports {first: 53 last: 53}"});
  IpPacket large = Reply({.protocol = kUdp, .source_port = 53});
  large.payload = Bytes(3000);
  for (const uint16_t id : {1, 2}) {
    for (const Bytes& piece : Fragments(large, 800, id))
      EXPECT_EQ(Transmit(piece).counted, id == 1 ? "" : "drop_over_limit");
  }
  const ratelimit::Usage usage = meters_->Read(ratelimit::IdOf(limits_[0]), 1s);
  EXPECT_EQ(usage.dropped, usage.passed);
}

TEST_F(ReplyLimitTest, GossipIsNeitherStampedNorABypass) {
  const IpPacket out{.source = kSelf,
                     .destination = kPeer,
                     .protocol = kUdp,
                     .source_port = 7442,
                     .destination_port = 7442};
  IpPacket in = out;
  std::swap(in.source, in.destination);
  IpPacket to_vip = in;
  to_vip.destination = kTheVip;
  const IpPacket introduction{.source = "198.18.2.7", .destination = kSelf, .source_port = 7420};
  const IpPacket dial{.source = kSelf, .destination = "198.18.2.7", .destination_port = 7420};
  const IpPacket call{.source = kSelf, .destination = "198.18.2.7"};
  const auto fates = [&] {
    std::vector<std::string> all;
    for (const IpPacket& packet : {out, Icmp(kSelf, kPeer, 3, 3, 0, in.Build())})
      all.push_back(Transmit(packet.Build()).counted);
    for (const IpPacket& packet : {in, Icmp(kPeer, kSelf, 3, 3, 0, out.Build()), introduction,
                                   Icmp("198.18.1.1", kSelf, 3, 1, 0, dial.Build()),
                                   Icmp("198.18.1.1", kSelf, 3, 1, 0, call.Build()), to_vip})
      all.push_back(RunCounted(datapath_->ingress_fd(), Frame(packet.Build())).counted);
    return all;
  };
  constexpr const char* kBypass = "bypass_unstamped";
  EXPECT_THAT(fates(), ElementsAre("wrapped", "wrapped", kBypass, kBypass, kBypass, kBypass,
                                   kBypass, kBypass));
  datapath_->limit_maps().SetPort(7442);
  datapath_->limit_maps().SetServer(2, {Ip("198.18.2.7"), 7420});
  EXPECT_THAT(fates(),
              ElementsAre("", "", "exempt", "exempt", "exempt", "exempt", kBypass, kBypass));
}

}  // namespace

}  // namespace beaver::test
