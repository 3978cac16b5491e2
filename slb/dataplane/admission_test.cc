#include "common/model/limits.h"
#include "slb/dataplane/forwarder_fixture.h"

namespace beaver::test {
namespace {

class AdmissionTest : public ForwarderTest {
 protected:
  // Each is a v1::Limit as text. With no time passing, a fleet's limit passes its burst and one
  // more.
  void SetLimits(const std::vector<std::string>& limits) {
    v1::GroupPlan& plan = *assignment_.mutable_groups(0);
    plan.clear_limits();
    for (const std::string& text : limits) {
      v1::Limit& limit = *plan.add_limits();
      EXPECT_TRUE(google::protobuf::TextFormat::ParseFromString("seconds: 1 " + text, &limit));
      limit.set_name(text);
    }
    Must(builder_->Assign(assignment_));
    meters().SetWholeLimits(LimitsFor(plan.limits(), false), slb::LimiterTime(now_));
    Rebuild();
  }

  ratelimit::Meters& meters() { return *builder_->groups().at(GroupId(1)).meters; }
  ratelimit::Usage UsageOf(int limit) {
    return meters().Read(ratelimit::IdOf(assignment_.groups(0).limits(limit)), 1s);
  }

  // Of one burst of 30.
  size_t Passed(IpPacket packet, bool new_ports = false) {
    std::vector<Bytes> frames;
    for (int i = 0; i < 30; ++i, packet.source_port += new_ports ? 1 : 0)
      frames.push_back(Frame(packet.Build()));
    return ForwardAll(frames).all.size();
  }
};

TEST_F(AdmissionTest, ALimitCoversItsScopeOnBothPaths) {
  const IpPacket udp{.protocol = kUdp, .destination_port = 53};
  const std::vector<std::pair<char, IpPacket>> packets = {
      {'t', {}},
      {'u', udp},
      {'r', {.destination_port = 8005}},
      {'R', {.destination_port = 8050}},
      {'o', {.ip_options = {1, 1, 1, 0}}},
      {'6', {.source = kClient6, .destination = kVip6}},
      {'x', {.source = "192.0.2.7"}},
      {'b', {.destination_port = 21005}},  // To a backend's outbound port.
      {'p', {.source = "198.18.1.10"}},
      {'g', {.destination = "203.0.113.40"}}};
  for (const auto& [scope, limited] : std::vector<std::pair<std::string, std::string>>{
           {"", "turRo6xb"},
           {"vip: '2001:db8:100::10'", "6"},
           {"ports {first: 80 last: 80}", "to6x"},
           {"ports {first: 8000 last: 8010}", "r"},
           {"protocol: PROTOCOL_UDP", "u"},
           {"exempt: '192.0.2.0/24' exempt: '2001:db8:19::/48'", "turRob"}}) {
    SetLimits({"kind: LIMIT_KIND_PACKETS amount: 10 burst: 4 " + scope});
    std::string seen;
    for (const auto& [letter, packet] : packets) {
      now_ += 1s;
      const size_t passed = Passed(packet);
      EXPECT_THAT(passed, AnyOf(5, 30)) << letter;
      if (passed == 5) seen += letter;
    }
    EXPECT_EQ(seen, limited) << scope;
  }
}

TEST_F(AdmissionTest, ConnectionsAreSynsAndNewUdpFlows) {
  SetLimits({"kind: LIMIT_KIND_CONNECTIONS amount: 10 burst: 4"});
  EXPECT_EQ(Passed({.tcp_flags = kSyn}, true), 5);
  EXPECT_EQ(Forward(Frame(IpPacket{.tcp_flags = kSyn}.Build())).outcome, "drop_over_limit");
  EXPECT_EQ(Passed({}, true), 30);
  now_ += 1s;
  const IpPacket udp{.protocol = kUdp, .destination_port = 53};
  EXPECT_EQ(Passed(udp), 30);
  EXPECT_EQ(Passed(udp, true), 5);
  EXPECT_EQ(Passed(udp), 30);
}

TEST_F(AdmissionTest, WholeRunsAreCountedAsSinglePacketsAre) {
  SetLimits({"kind: LIMIT_KIND_PACKETS amount: 100000000 ports {first: 8005 last: 8005}",
             "kind: LIMIT_KIND_IN amount: 100000000000",
             "kind: LIMIT_KIND_CONNECTIONS amount: 100000000"});
  std::vector<Bytes> frames;
  for (uint16_t i = 0; i < 32; ++i) {
    frames.push_back(Frame(IpPacket{.destination_port = static_cast<uint16_t>(8004 + i / 8),
                                    .tcp_flags = i % 4 == 0 ? kSyn : kAck}
                               .Build()));
  }
  for (int burst = 0; burst < 10; ++burst) EXPECT_EQ(ForwardAll(frames).outcome, "forwarded");
  EXPECT_EQ(UsageOf(0).passed, 80);
  const ratelimit::Usage bytes = UsageOf(1);
  EXPECT_EQ(bytes.passed, 320 * 40);
  EXPECT_NEAR(bytes.flows, 4, 0.1);
  EXPECT_EQ(UsageOf(2).passed, 80);
}

TEST_F(AdmissionTest, AClientOverItsLimitTakesNothingFromOthers) {
  SetLimits({"kind: LIMIT_KIND_PACKETS amount: 1 burst: 19",
             "kind: LIMIT_KIND_PACKETS amount: 1 burst: 6 per_client: true"});
  EXPECT_EQ(Passed({}), 6);
  EXPECT_EQ(Passed({.source = "2001:db8:19::2", .destination = kVip6}), 6);
  EXPECT_EQ(Passed({.source = "2001:db8:19::ffff", .destination = kVip6}), 0);
  EXPECT_EQ(Passed({.source = "2001:db8:19:1::2", .destination = kVip6}), 6);
  EXPECT_EQ(Passed({.source = "198.19.0.3"}), 2);
}

TEST_F(AdmissionTest, WhatOneLimitDropsNoOtherPaysFor) {
  SetLimits({"kind: LIMIT_KIND_PACKETS amount: 1 burst: 19",
             "kind: LIMIT_KIND_PACKETS amount: 1 burst: 4 protocol: PROTOCOL_UDP"});
  EXPECT_EQ(Passed({.protocol = kUdp, .destination_port = 53}), 5);
  EXPECT_EQ(Passed({}), 15);
}

TEST_F(AdmissionTest, ALimitInheritsNeitherDebtNorCredit) {
  for (const char* earlier : {"per_client: true", ""}) {
    SetLimits({fmt::format("kind: LIMIT_KIND_PACKETS amount: 100000000 {}", earlier)});
    for (int i = 0; i < 10; ++i) EXPECT_EQ(Passed({}), 30);
    SetLimits({"kind: LIMIT_KIND_PACKETS amount: 10 burst: 4"});
    for (int i = 0; i < 2; ++i, now_ += 1s) EXPECT_EQ(Passed({}), 5) << earlier;
  }
}

TEST_F(AdmissionTest, TheRateIsSavedUpForClientsThatWaitToRepeatTheirSyn) {
  SetLimits({"kind: LIMIT_KIND_CONNECTIONS amount: 20"});
  EXPECT_EQ(Passed({.tcp_flags = kSyn}, true), 9);
  UsageOf(0);
  meters().Publish(ratelimit::IdOf(assignment_.groups(0).limits(0)),
                   ratelimit::Allowance::Fixed(20), slb::LimiterTime(now_));
  now_ += 1s;
  EXPECT_EQ(Passed({.tcp_flags = kSyn}, true), 20);
}

TEST_F(AdmissionTest, ObservingCountsWhatItWouldDrop) {
  SetLimits({"kind: LIMIT_KIND_PACKETS amount: 1 burst: 4 observe: true"});
  EXPECT_EQ(Passed({}), 30);
  EXPECT_EQ(UsageOf(0).dropped, 25);
}

TEST_F(AdmissionTest, ADatagramsFragmentsShareItsFate) {
  SetLimits({"kind: LIMIT_KIND_PACKETS amount: 10 burst: 1"});
  const IpPacket large{.protocol = kUdp, .destination_port = 53, .payload = Bytes(3000)};
  for (uint16_t id = 1; id <= 6; ++id, now_ += 200ms) {
    size_t passed = 0;
    for (const Bytes& piece : Fragments(large, 800, id)) passed += Forward(Frame(piece)).all.size();
    EXPECT_EQ(passed, id % 2 == 1 ? 4 : 0) << id;
  }
  EXPECT_EQ(UsageOf(0).dropped, 12);
}

}  // namespace

}  // namespace beaver::test
