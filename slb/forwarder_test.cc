#include "slb/forwarder.h"

#include <google/protobuf/text_format.h>
#include <rte_mbuf.h>

#include <random>

#include "slb/table_builder.h"
#include "tests/support/matchers.h"
#include "tests/support/packets.h"

namespace beaver::test {
namespace {

constexpr const char* kAssignment = R"pb(
  geneve_port: 6081
  groups {
    id: 1
    services { vip: "203.0.113.10" protocol: PROTOCOL_TCP port: 80 }
    services { vip: "203.0.113.10" protocol: PROTOCOL_UDP port: 53 }
    backends {
      backend { name: "web0" address: "198.18.1.10" weight: 1 }
      presence: PRESENCE_MEMBER
    }
    backends {
      backend { name: "web1" address: "198.18.1.11" weight: 1 }
      presence: PRESENCE_ABSENT
    }
  }
  groups {
    id: 2
    services { vip: "203.0.113.20" protocol: PROTOCOL_TCP port: 80 }
  }
  groups {
    id: 3
    services { vip: "203.0.113.30" protocol: PROTOCOL_TCP port: 80 }
    backends {
      backend { name: "far" address: "198.18.9.9" weight: 1 }
      presence: PRESENCE_MEMBER
    }
  }
  groups {
    id: 0xabcdef
    services { vip: "203.0.113.40" protocol: PROTOCOL_TCP port: 80 }
    backends {
      backend { name: "db" address: "198.18.4.10" weight: 1 }
      presence: PRESENCE_MEMBER
    }
  }
)pb";
constexpr uint64_t kSid = 0x0102030405060708;
constexpr size_t kOuterPort = 34;

class ForwarderTest : public testing::Test {
 protected:
  struct Fate {
    std::string outcome;
    Bytes out;
  };

  ForwarderTest() {
    EXPECT_TRUE(google::protobuf::TextFormat::ParseFromString(kAssignment, &assignment_));
    Rebuild();
    builder_.cell(GroupId(1))->Publish(SnapshotId(kSid));
  }

  void Rebuild() {
    Must(builder_.Assign(assignment_));
    tables_ = builder_.Build([](const IpAddress& backend) {
      return backend == Ip("198.18.9.9") ? std::nullopt : std::optional(kMacTwo);
    });
  }

  void SetBackend(int index, v1::Presence presence, uint32_t weight) {
    v1::BackendPlan& entry = *assignment_.mutable_groups(0)->mutable_backends(index);
    entry.set_presence(presence);
    entry.mutable_backend()->set_weight(weight);
    Rebuild();
  }

  // The buffer ends with the frame, so that a sanitizer sees any read past it.
  Fate Forward(const Bytes& frame) {
    Bytes buffer(RTE_PKTMBUF_HEADROOM + frame.size());
    std::ranges::copy(frame, buffer.begin() + RTE_PKTMBUF_HEADROOM);
    rte_mbuf mbuf{};
    mbuf.buf_addr = buffer.data();
    mbuf.data_off = RTE_PKTMBUF_HEADROOM;
    mbuf.nb_segs = 1;
    mbuf.pkt_len = mbuf.data_len = frame.size();

    std::map<std::string, uint64_t> before;
    std::map<std::string, uint64_t> after;
    forwarder_.counters().AddTo(before);
    slb::Forwarder::Result result;
    forwarder_.Process(std::array{&mbuf}, *tables_, now_, result);
    forwarder_.counters().AddTo(after);
    EXPECT_EQ(result.send.size + result.arp.size + result.drop.size, 1);
    Fate fate;
    for (const auto& [name, count] : after) fate.outcome += count == before[name] ? "" : name;
    const auto* start = rte_pktmbuf_mtod(&mbuf, const uint8_t*);
    if (result.send.size == 1) fate.out.assign(start, start + mbuf.data_len);
    return fate;
  }

  // The last byte of the address of each flow's backend.
  std::vector<int> Destinations(uint16_t first_port, uint8_t flags = kAck) {
    std::vector<int> destinations;
    for (uint16_t port = first_port; port < first_port + 50; ++port) {
      destinations.push_back(
          Forward(Frame(IpPacket{.source_port = port, .tcp_flags = flags}.Build())).out.at(33));
    }
    return destinations;
  }

  SlbTime now_;
  v1::Assignment assignment_;
  slb::TableBuilder builder_{{kMacOne, Ip("198.18.0.10")}};
  std::unique_ptr<const slb::Tables> tables_;
  slb::Forwarder forwarder_{{.mac = kMacOne, .flows = 1 << 16}};
};

TEST_F(ForwarderTest, StampsEachKindOfPacket) {
  struct Case {
    std::string description;
    Bytes in;
    Bytes inner;
    Wrapping expected{.sid = kSid};
  };
  const auto plain = [](const std::string& description, const IpPacket& packet,
                        const Wrapping& expected = {.sid = kSid}) {
    return Case{description, Frame(packet.Build()), packet.Build(), expected};
  };
  const auto carried = [](const std::string& description, const std::string& from, uint64_t sid,
                          uint64_t expected) {
    const Bytes inner = IpPacket{.source = from}.Build();
    return Case{description,
                Frame(Wrapping{from, "203.0.113.10", 1, sid}.Around(inner)),
                inner,
                {.sid = expected}};
  };
  const std::vector<Case> cases = {
      plain("TCP", {.payload = {1, 2, 3}}),
      plain("UDP", {.protocol = kUdp, .destination_port = 53, .payload = {1}}),
      plain("IPv4 options", {.ip_options = {1, 1, 1, 0}}),
      plain("the largest that fits", {.payload = Bytes(1500 - 48 - 40)}),
      plain("DSCP is copied out, ECN is not", {.tos = 0xbb}, {.sid = kSid, .tos = 0xb8}),
      {"Ethernet padding", Resized(Frame(IpPacket{}.Build()), 60), IpPacket{}.Build()},
      plain("a group with no id yet", {.destination = "203.0.113.40"},
            {.destination = "198.18.4.10", .vni = 0xabcdef, .sid = 0}),
      plain("from another group's backend", {.source = "198.18.4.10"}),
      plain("from a member, unwrapped", {.source = "198.18.1.10"}, {.sid = 0}),
      plain("from an absent backend", {.source = "198.18.1.11"}, {.sid = 0}),
      carried("a member carries a higher id", "198.18.1.10", kSid + 1, kSid + 1),
      carried("a member carries a lower id", "198.18.1.10", 5, kSid),
      carried("a member carries zero", "198.18.1.10", 0, 0),
      carried("an absent backend carries an id", "198.18.1.11", kSid + 1, 0)};
  for (Case test : cases) {
    SCOPED_TRACE(test.description);
    const Fate fate = Forward(test.in);
    ASSERT_EQ(fate.outcome, "forwarded");
    test.expected.source_port = ReadNumber(fate.out, kOuterPort, 2);
    EXPECT_GE(test.expected.source_port, 49152);
    EXPECT_EQ(fate.out, Frame(test.expected.Around(test.inner), kMacTwo, kMacOne));
  }
}

TEST_F(ForwarderTest, NamesEachDrop) {
  const auto frame = [](const IpPacket& packet) { return Frame(packet.Build()); };
  const Bytes tcp = frame({});
  const Bytes udp = frame({.protocol = kUdp, .destination_port = 53});
  const Wrapping from_member{"198.18.1.10", "203.0.113.10"};
  const Bytes wrapped = Frame(from_member.Around(IpPacket{}.Build()));
  const std::vector<std::tuple<std::string, Bytes, std::string>> cases = {
      {"ARP", Arp(1, kMacTwo, "198.18.0.1", {}, "198.18.0.10"), "arp"},
      {"flooded to another MAC", Frame(IpPacket{}.Build(), kMacTwo), "drop_other_mac"},
      {"LLDP", Ethernet(0x88cc, Bytes(50)), "drop_not_ipv4"},
      {"half an Ethernet header", Resized(tcp, 13), "drop_truncated"},
      {"half an IP header", Resized(tcp, 33), "drop_truncated"},
      {"shorter than it claims", Resized(tcp, 53), "drop_truncated"},
      {"version 5", Patched(tcp, 14, {0x55}), "drop_bad_ip_header"},
      {"a 16-byte header", Patched(tcp, 14, {0x44}), "drop_bad_ip_header"},
      {"a length below the header's", Patched(tcp, 16, {0, 19}), "drop_bad_ip_header"},
      {"a damaged header", Patched(tcp, 22, {1}), "drop_bad_ip_checksum"},
      {"a first fragment", frame({.fragment = 0x2000}), "drop_fragment"},
      {"a later fragment", frame({.fragment = 0x0001}), "drop_fragment"},
      {"GRE", frame({.protocol = 47, .payload = Bytes(20)}), "drop_not_tcp_or_udp"},
      {"a TCP offset too small", Patched(tcp, 46, {0x40}), "drop_bad_transport_header"},
      {"a TCP offset past the end", Patched(tcp, 46, {0x60}), "drop_bad_transport_header"},
      {"a UDP length too small", Patched(udp, 38, {0, 7}), "drop_bad_transport_header"},
      {"a UDP length past the end", Patched(udp, 38, {0, 9}), "drop_bad_transport_header"},
      {"another port", frame({.destination_port = 81}), "drop_no_service"},
      {"another protocol", frame({.protocol = kUdp}), "drop_no_service"},
      {"another address", frame({.destination = "203.0.113.11"}), "drop_no_service"},
      {"an empty pool", frame({.destination = "203.0.113.20"}), "drop_no_backend"},
      {"no ARP answer", frame({.destination = "203.0.113.30"}), "drop_no_neighbor"},
      {"one byte too long", frame({.payload = Bytes(1413)}), "drop_too_big"},
      {"a client's own Geneve",
       Frame(Wrapping{"198.19.0.2", "203.0.113.10"}.Around(IpPacket{}.Build())),
       "drop_geneve_from_stranger"},
      {"another VNI", Patched(wrapped, 48, {2}), "drop_bad_geneve"},
      {"another option", Patched(wrapped, 52, {2}), "drop_bad_geneve"},
      {"a damaged inner header", Patched(wrapped, 70, {1}), "drop_bad_ip_checksum"},
      {"another group's VIP inside",
       Frame(from_member.Around(IpPacket{.destination = "203.0.113.40"}.Build())),
       "drop_bad_geneve"},
      {"Geneve in Geneve", Frame(from_member.Around(from_member.Around(IpPacket{}.Build()))),
       "drop_bad_geneve"},
      {"no service inside", Frame(from_member.Around(IpPacket{.destination_port = 81}.Build())),
       "drop_no_service"}};
  for (const auto& [description, in, outcome] : cases) {
    const Fate fate = Forward(in);
    EXPECT_EQ(fate.outcome, outcome) << description;
    EXPECT_THAT(fate.out, IsEmpty()) << description;
  }
}

TEST_F(ForwarderTest, GetsTheOuterChecksumRightAtEveryLength) {
  for (size_t size = 0; size <= 1412; ++size) {
    const auto tos = static_cast<uint8_t>(size * 4);
    const Bytes inner = IpPacket{.payload = Bytes(size), .tos = tos}.Build();
    ASSERT_EQ(Resized(Forward(Frame(inner)).out, kOuterPort),
              Resized(Frame(Wrapping{.tos = tos}.Around(inner), kMacTwo, kMacOne), kOuterPort));
  }
}

TEST_F(ForwarderTest, AccountsForEveryDamagedPacket) {
  std::mt19937 random(1);
  const Bytes wrapped = Frame(Wrapping{"198.18.1.10", "203.0.113.10"}.Around(IpPacket{}.Build()));
  for (int i = 0; i < 5000; ++i) {
    Bytes frame = i % 2 == 0 ? wrapped : Frame(IpPacket{}.Build());
    frame[random() % frame.size()] = random();
    const Fate fate = Forward(Resized(frame, i % 3 == 0 ? random() % frame.size() : frame.size()));
    ASSERT_NE(fate.outcome, "");
    ASSERT_EQ(fate.outcome == "forwarded", !fate.out.empty());
  }
}

TEST_F(ForwarderTest, FlowsStayWhenThePoolGrowsAndMoveWhenTheirBackendLeaves) {
  using testing::Contains;
  using testing::Each;
  EXPECT_THAT(Destinations(1000), Each(10));
  SetBackend(1, v1::PRESENCE_MEMBER, 1);
  EXPECT_THAT(Destinations(1000), Each(10));
  EXPECT_THAT(Destinations(2000), AllOf(Contains(10), Contains(11)));
  SetBackend(0, v1::PRESENCE_ABSENT, 1);
  EXPECT_THAT(Destinations(1000), Each(11));
}

TEST_F(ForwarderTest, WeightZeroKeepsOldConnectionsAndTakesNoNewOnes) {
  EXPECT_THAT(Destinations(1000), testing::Each(10));
  SetBackend(1, v1::PRESENCE_MEMBER, 1);
  SetBackend(0, v1::PRESENCE_MEMBER, 0);
  EXPECT_THAT(Destinations(1000), testing::Each(10));
  EXPECT_THAT(Destinations(2000), testing::Each(11));
  EXPECT_THAT(Destinations(1000, kSyn), testing::Each(11));  // The same ports, used again.
}

TEST_F(ForwarderTest, ARestartedControllerDoesNotChangeThePool) {
  SetBackend(0, v1::PRESENCE_UNKNOWN, 1);
  SetBackend(1, v1::PRESENCE_UNKNOWN, 1);
  EXPECT_THAT(Destinations(1000), testing::Each(10));
}

TEST_F(ForwarderTest, FollowsAScheduleByTheClockAlone) {
  const slb::SidCell::Run run{{SnapshotId(11), SnapshotId(13)}, {SlbTime(100ns), 10ns}};
  builder_.cell(GroupId(1))->Publish(SnapshotId(10), {&run, 1});
  for (const auto& [time, sid] :
       {std::pair(99ns, 10), {100ns, 11}, {119ns, 12}, {120ns, 13}, {1h, 13}}) {
    now_ = SlbTime(time);
    EXPECT_EQ(ReadNumber(Forward(Frame(IpPacket{}.Build())).out, 54, 8), sid);
  }
}

}  // namespace
}  // namespace beaver::test
