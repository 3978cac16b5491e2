#include "slb/dataplane/forwarder_fixture.h"

namespace beaver::test {
namespace {

using IcmpTest = ForwarderTest;

Bytes Back(const IpPacket& packet) { return Frame(packet.Build(), kMacTwo, kMacOne); }

TEST_F(IcmpTest, SaysTooBigForWhatCannotBeFragmented) {
  struct Case {
    uint16_t fabric;
    std::string client;
    std::string vip;
    uint32_t room;
  };
  for (const Case& test : std::vector<Case>{{1500, "198.19.0.2", "203.0.113.10", 1452},
                                            {1500, "198.19.0.2", "203.0.113.60", 1432},
                                            {1500, kClient6, kVip6, 1452},
                                            {1500, kClient6, "2001:db8:100::60", 1432},
                                            {9000, "198.19.0.2", "203.0.113.10", 8952},
                                            {9000, kClient6, "2001:db8:100::60", 8932}}) {
    SCOPED_TRACE(test.vip);
    self_.mtu = test.fabric;
    Restart({});
    const bool v4 = Ip(test.vip).is_v4();
    IpPacket packet{.source = test.client,
                    .destination = test.vip,
                    .payload = Bytes(test.room - (v4 ? 40 : 60), 9)};
    EXPECT_EQ(Forward(Frame(packet.Build())).out.size(), 14 + test.fabric);
    packet.payload.push_back(9);
    const IpPacket error = Icmp(test.vip, test.client, v4 ? 3 : 2, v4 ? 4 : 0, test.room,
                                Resized(packet.Build(), v4 ? 548 : 1232));
    const Fate fate = Forward(Frame(packet.Build()));
    EXPECT_EQ(fate.outcome, "drop_too_big too_big_sent");
    EXPECT_THAT(fate.all, ElementsAre(Back(error)));
    EXPECT_EQ(Forward(Tagged(Frame(packet.Build()), 5)).out, Tagged(Back(error), 5));
  }
}

TEST_F(IcmpTest, SendsNoErrorWhereTheRfcsForbidOne) {
  const Bytes quote = IpPacket{.source = "203.0.113.10",
                               .destination = "198.19.0.2",
                               .source_port = 80,
                               .payload = Bytes(1430)}
                          .Build();
  for (const IpPacket& packet : {IpPacket{.source = "224.0.0.1", .payload = Bytes(1460)},
                                 Icmp("198.19.0.1", "203.0.113.10", 3, 4, 1400, quote)}) {
    const Fate fate = Forward(Frame(packet.Build()));
    EXPECT_EQ(fate.outcome, "drop_too_big");
    EXPECT_THAT(fate.all, IsEmpty());
  }
}

TEST_F(IcmpTest, LimitsErrorsAndPingsApart) {
  Restart({.icmp_rate = 100});
  const auto answered = [&](const IpPacket& packet) {
    return ForwardAll(std::vector(32, Frame(packet.Build()))).all.size();
  };
  const IpPacket ping = Icmp("198.19.0.2", "203.0.113.10", 8, 0, 1, {});
  EXPECT_EQ(answered(ping), 10);
  EXPECT_EQ(answered({.payload = Bytes(1460)}), 10);
  EXPECT_EQ(Forward(Frame(ping.Build())).outcome, "drop_ping_limited");
  EXPECT_EQ(Forward(Frame(IpPacket{.payload = Bytes(1460)}.Build())).outcome,
            "drop_too_big too_big_limited");
  now_ += 30ms;
  EXPECT_EQ(answered({.payload = Bytes(1460)}), 3);
  Restart({.icmp_rate = 0});
  EXPECT_EQ(answered(ping), 0);
}

TEST_F(IcmpTest, AnswersPingForItsVipsAndItself) {
  const Bytes body = {1, 2, 3};
  for (const char* address : {"203.0.113.10", "203.0.113.20", "198.18.0.10", kVip6, kSelf6}) {
    const bool v4 = Ip(address).is_v4();
    const std::string client = v4 ? "198.19.0.2" : kClient6;
    IpPacket ping = Icmp(client, address, v4 ? 8 : 128, 0, 0x12345678, body);
    ping.ip_options = {1, 1, 1, 0};
    ping.extensions = EveryExtensionHeader();
    const Fate fate = Forward(Frame(ping.Build()));
    EXPECT_EQ(fate.outcome, "ping_answered") << address;
    EXPECT_EQ(fate.out, Back(Icmp(address, client, v4 ? 0 : 129, 0, 0x12345678, body)));
  }
  const Bytes good = Frame(Icmp("198.19.0.2", "203.0.113.10", 8, 0, 1, body).Build());
  EXPECT_EQ(Forward(Patched(good, 43, {0})).outcome, "drop_bad_transport_header");
  EXPECT_EQ(Forward(Frame(Icmp("198.19.0.2", "203.0.113.11", 8, 0, 1, body).Build())).outcome,
            "drop_no_service");
}

TEST_F(IcmpTest, ABackendsPingGoesToABackendSoThatTheAnswerIsStamped) {
  const Bytes ping = Icmp("198.18.1.10", "203.0.113.10", 8, 0, 1, {}).Build();
  ExpectWrapped(Forward(Frame(Wrapping{"198.18.1.10", "203.0.113.10"}.Around(ping))).out,
                {.sid = kSid}, ping);
}

TEST_F(IcmpTest, ErrorsReachTheBackendOfTheQuotedFlow) {
  std::vector<IpPacket> flows;
  for (uint16_t port = 1000; port < 1040; ++port) {
    flows.push_back({.source_port = port});
    flows.push_back({kClient6, kVip6, kUdp, port, 53});
  }
  // Half begin before the pool grows, so that only the flow table knows them.
  std::vector<int> owners;
  for (const IpPacket& flow : flows) {
    if (owners.size() == flows.size() / 2) SetBackend(1, v1::PRESENCE_MEMBER, 1);
    owners.push_back(BackendOf(Forward(Frame(flow.Build())).out));
  }
  EXPECT_THAT(owners, testing::Contains(11));
  BeWorker(1);
  for (size_t i = 0; i < flows.size(); ++i) {
    const IpPacket& flow = flows[i];
    const bool v4 = Ip(flow.source).is_v4();
    const Bytes reply = IpPacket{
        .source = flow.destination,
        .destination = flow.source,
        .protocol = flow.protocol,
        .source_port = flow.destination_port,
        .destination_port = flow.source_port,
        .ip_options = {1, 1, 1, 0},
        .extensions = {
            {60, Bytes(7)}}}.Build();
    const size_t through_ports = v4 ? 28 : 52;
    const auto error = [&](size_t quoted) {
      return Icmp(v4 ? "198.19.9.9" : "2001:db8:9::9", flow.destination, v4 ? 11 : 2, 0, 1400,
                  Resized(reply, quoted))
          .Build();
    };
    for (const size_t quoted : {reply.size(), through_ports}) {
      ExpectWrapped(Forward(Frame(error(quoted))).out,
                    {.destination = "198.18.1." + std::to_string(owners[i]), .sid = kSid},
                    error(quoted));
    }
    for (const size_t quoted : {through_ports - 1, through_ports - 5, size_t{10}, size_t{0}}) {
      EXPECT_EQ(Forward(Frame(error(quoted))).outcome, "drop_short_quote") << quoted;
    }
  }
}

TEST_F(IcmpTest, NamesWhyOtherIcmpIsDropped) {
  const auto about = [](const IpPacket& quoted) {
    return Icmp("198.19.0.1", "203.0.113.10", 3, 4, 1400, quoted.Build());
  };
  const std::vector<std::pair<IpPacket, std::string>> cases = {
      {about({"203.0.113.40", "198.19.0.2", kTcp, 80}), "drop_bad_quote"},
      {about({.source = "203.0.113.10", .protocol = 47, .payload = Bytes(8)}), "drop_bad_quote"},
      {about({.source = "203.0.113.10", .source_port = 80, .fragment = 5}), "drop_short_quote"},
      {about({"203.0.113.10", "198.19.0.2", kTcp, 81}), "drop_no_service"},
      {about({"203.0.113.10", "198.19.0.2", kTcp, 21000}), "forwarded"},
      {Icmp("198.19.0.1", "203.0.113.10", 5, 0, 0, {}), "drop_other_icmp"},
      {Icmp(kClient6, kVip6, 129, 0, 0, {}), "drop_other_icmp"},
      {{.source = kClient6, .destination = kVip6, .protocol = kIcmp, .payload = Bytes(8, 8)},
       "drop_not_tcp_or_udp"},
      {{.protocol = kIcmp, .payload = Bytes(7, 8)}, "drop_bad_transport_header"}};
  for (const auto& [packet, outcome] : cases)
    EXPECT_EQ(Forward(Frame(packet.Build())).outcome, outcome);
}

}  // namespace
}  // namespace beaver::test
