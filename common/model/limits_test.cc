#include "common/model/limits.h"

#include "common/model/services_file.h"
#include "tests/support/matchers.h"

namespace beaver::test {
namespace {

StatusOr<v1::Services> WithLimits(const std::string& entries, const std::string& group_keys = "") {
  return ParseServices("s.yaml", fmt::format(R"(groups:
  - name: web
    services: [{{vip: 203.0.113.10, protocol: tcp, port: 443}}, {{vip: "2001:db8::1", protocol: udp, port: 50-60}}]
    backends: []
    limits: [{}]
    {}
)",
                                             entries, group_keys));
}

TEST(LimitsInServicesFile, AreWrittenAsTheyWereMeant) {
  for (
      const auto& [given, written] : std::vector<std::pair<std::string, std::string>>{
          {"vip: 203.0.113.10, packets: 5000/s", R"(vip: "203.0.113.10", packets: 5000/s)"},
          {"port: 443, connections: 50/s, per: client, exempt: [192.0.2.9/24], mode: observe",
           R"(port: 443, connections: 50/s, per: client, exempt: ["192.0.2.0/24"], mode: observe)"},
          {"out: 30Mbit/s, burst: 64KiB", "out: 30Mbit/s, burst: 65536"},
          {"in: 1.5 Gbit/s, on_partition: available", "in: 1500Mbit/s, on_partition: available"},
          {"in: 10MB/s, port: 1-55, protocol: udp", "port: 1-55, protocol: udp, in: 80Mbit/s"},
          {"connections: 30/min, burst: 5, per: fleet, mode: enforce",
           "connections: 30/min, burst: 5"}}) {
    const v1::Services services =
        Must(WithLimits("{name: a, " + given + "}", "limit_interval: 50ms"));
    EXPECT_EQ(FormatLimit(services.groups(0).limits(0)), written);
    EXPECT_EQ(Must(ParseServices("again", FormatServices(services))).DebugString(),
              services.DebugString());
  }
}

TEST(LimitsInServicesFile, AGroupSetsTheDefaultForAPartition) {
  const v1::Group group =
      Must(WithLimits("{name: a, in: 1MB/s}, {name: b, in: 1MB/s, on_partition: safe}",
                      "on_partition: available"))
          .groups(0);
  EXPECT_TRUE(group.limits(0).available_on_partition());
  EXPECT_FALSE(group.limits(1).available_on_partition());
  EXPECT_EQ(RateOf(group.limits(0)), 1e6);
}

TEST(LimitsInServicesFile, AWrongOneIsRefusedWithItsCause) {
  for (const auto& [entry, cause] : std::vector<std::pair<std::string, std::string>>{
           {"port: 443", "needs one of: connections, packets, in, out"},
           {"packets: 5/s, in: 1MB/s", "a limit has one rate"},
           {"packets: 5000", "such as 2000/s"},
           {"packets: 0/s", "from 1 to"},
           {"packets: 0.5/s", "write N/min"},
           {"packets: 1Mbit/s", "such as 2000/s"},
           {"out: 30Mbps", "such as 500kbit/s"},
           {"out: 30Mb/s", "such as 500kbit/s"},
           {"out: 1.2.3Mbit/s", "such as 500kbit/s"},
           {"out: 30bit/s", "from 8kbit/s"},
           {"packets: 1/s, burst: 3601", "in an hour"},
           {"packets: 1/s, vip: 203.0.113.11", "not the VIP of one of"},
           {"packets: 1/s, port: 80", "covers none of the group's services"},
           {"packets: 1/s, port: 443, protocol: udp", "covers none"},
           {"packets: 1/s, per: server", "fleet or client"},
           {"packets: 1/s}, {name: a, packets: 2/s", "already has a limit named"}}) {
    EXPECT_THAT(ErrorOf(WithLimits("{name: a, " + entry + "}")),
                AllOf(HasSubstr("s.yaml:5:"), HasSubstr(cause)));
  }
}

}  // namespace

}  // namespace beaver::test
