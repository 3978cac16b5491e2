#include "common/model/services_file.h"

#include <absl/strings/str_replace.h>

#include "tests/support/matchers.h"

namespace beaver::test {
namespace {

constexpr const char* kTwoGroups = R"(groups:
  - name: web
    tau_min: 33us
    services:
      - {vip: 203.0.113.10, protocol: tcp, port: 80}
    backends:
      - {name: web0, address: 198.18.1.10, weight: 3}
      - {name: web1, address: 198.18.1.11}
  - name: dns
    services:
      - {vip: 203.0.113.11, protocol: UDP, port: 53}
    backends: []
    ignore:
      - {protocol: icmp, from: "2001:db8::/32"}
)";

constexpr const char* kEverything = R"(groups:
  - name: web
    services:
      - {vip: "2001:DB8:100:0::10", protocol: tcp, port: 80, target_port: 8080, hash: source}
      - {vip: 203.0.113.10, protocol: tcp, port: 8000-8099, hash: 5-tuple}
      - {vip: 203.0.113.10, protocol: tcp, port: 8080}
      - {vip: 203.0.113.11, protocol: udp, port: all}
    outbound: {vip: 203.0.113.10, to: [198.19.0.9/24]}
    health:
      - {kind: http, port: 80, path: "/up?a=b", host: example.org, status: 204, interval: 1s}
      - {kind: heartbeat, fall: 20}
    backends:
      - {name: web0, address: "2001:db8:1::10", drained: true, outbound_ports: 20000-20999}
      - {name: web1, address: 198.18.1.11, outbound_ports: 21000 - 21999}
    removal_delay: 0
)";

TEST(ServicesFile, ReadsEveryKey) {
  EXPECT_THAT(FormatServices(Must(ParseServices("s.yaml", kEverything))), HasSubstr(R"(
      - {vip: "2001:db8:100::10", protocol: tcp, port: 80, target_port: 8080, hash: source}
      - {vip: 203.0.113.10, protocol: tcp, port: 8000-8099}
      - {vip: 203.0.113.10, protocol: tcp, port: 8080}
      - {vip: 203.0.113.11, protocol: udp, port: all}
    backends:
      - {name: web0, address: "2001:db8:1::10", weight: 1, drained: true, outbound_ports: 20000-20999}
      - {name: web1, address: 198.18.1.11, weight: 1, outbound_ports: 21000-21999}
    health:
      - {kind: http, port: 80, path: "/up?a=b", host: "example.org", status: 204, interval: 1s, timeout: 1s, rise: 2, fall: 3}
      - {kind: heartbeat, interval: 500ms, rise: 2, fall: 20}
    outbound: {vip: [203.0.113.10], to: [198.19.0.0/24]}
)"));
}

TEST(ServicesFile, ReadsAServicesOwnBackendsAndChecks) {
  const auto read = [](const std::string& keys) {
    return ParseServices(
        "s.yaml", absl::StrReplaceAll(kTwoGroups, {{"port: 80}", "port: 80, " + keys + "}"}}));
  };
  EXPECT_THAT(
      FormatServices(Must(read("backup: [web1], backends: [web0], health: [{kind: tcp}]"))),
      HasSubstr("port: 80, backends: [web0], backup: [web1], health: [{kind: tcp, port: 80, "));
  for (const auto& [keys, error] : std::map<std::string, std::string>{
           {"backends: [web2]", "s.yaml:5: group \"web\" has no backend \"web2\""},
           {"backends: []", "backends needs a name"},
           {"backends: web0", "backends must be a list"},
           {"backends: [web0], backup: [web0]", "lists the backend \"web0\" twice"},
           {"backup: [web0, web1]", "every backend of the group is in backup"},
           {"health: []", "needs a check"},
           {"health: [{kind: heartbeat}]", "belongs in the group's"}}) {
    EXPECT_THAT(ErrorOf(read(keys)), HasSubstr(error));
  }
}

TEST(ServicesFile, RefusesWhatWouldBeAmbiguous) {
  const std::vector<std::array<const char*, 3>> mistakes = {
      {"port: 8080}", "port: 8099-9000}",
       "6: service 203.0.113.10:8099-9000/tcp would overlap service 203.0.113.10:8000-8099/tcp"},
      {"8000-8099", "8099-8000", "5: a port must be"},
      {"8000-8099", "1-2-3", "5: a port must be"},
      {"hash: 5-tuple", "target_port: 1", "5: target_port needs a service with a single port"},
      {"hash: source", "hash: client", "4: hash must be 5-tuple or source"},
      {"21000 - 21999", "20999-21999",
       R"(14: the outbound_ports of backend "web1" would overlap the outbound_ports of backend "web0")"},
      {"port: 8080}", "port: 20500}",
       R"(13: the outbound_ports of backend "web0" would overlap service 203.0.113.10:20500/tcp)"},
      {"20000-20999", "6000-6999", "13: UDP port 6081 carries"},
      {"20000-20999", "500-600", "13: outbound_ports must start at 1024"},
      {"outbound: {vip: 203.0.113.10", "outbound: {vip: 203.0.113.99",
       "8: 203.0.113.99 is not the VIP of"},
      {"198.19.0.9/24", "'::/0'", "8: outbound has no VIP of the same family"},
      {"    outbound: {", "    # {", "13: outbound_ports needs the group to have"},
      {"2001:db8:1::10", "fe80::1", "13: fe80::1 is link-local"},
      {"/up?a=b", "/a b", R"(10: "/a b" must be 1 to 1024 printable)"},
      {"kind: http", "kind: tcp", R"(10: unknown key "path")"},
      {"fall: 20", "fall: 1", "11: fall must be a whole number from 3"}};
  for (const auto& [right, wrong, error] : mistakes) {
    EXPECT_THAT(
        ErrorOf(ParseServices("s.yaml", absl::StrReplaceAll(kEverything, {{right, wrong}}))),
        testing::StartsWith(std::string("s.yaml:") + error));
  }
}

TEST(ServicesFile, FillsInTheDefaults) {
  const v1::Services services = Must(ParseServices("s.yaml", kTwoGroups));
  EXPECT_EQ(services.geneve_port(), 6081);
  EXPECT_EQ(services.clock_drift_ppm(), 100);
  const v1::Group& web = services.groups(0);
  EXPECT_EQ(web.tau_min_ns(), 33000);
  EXPECT_EQ(web.backends(0).weight(), 3);
  EXPECT_EQ(web.backends(1).weight(), 1);
  EXPECT_EQ(FormatEntry(web.ignore(0)), "protocol: tcp, port: 22");
  EXPECT_EQ(services.groups(1).tau_min_ns(), 0);
  EXPECT_EQ(services.groups(1).services(0).protocol(), v1::PROTOCOL_UDP);
  EXPECT_EQ(services.groups(1).ignore_size(), 1);
}

TEST(ServicesFile, ReadsBackWhatItPrints) {
  for (const std::string& text :
       {std::string(kTwoGroups), std::string("groups: []"), std::string(kEverything),
        absl::StrReplaceAll(kTwoGroups, {{"web1", "'null'"}})}) {
    const v1::Services services = Must(ParseServices("s.yaml", text));
    EXPECT_EQ(Must(ParseServices("s.yaml", FormatServices(services))).DebugString(),
              services.DebugString());
  }
}

TEST(ServicesFile, RefusesWithLineAndCause) {
  struct Mistake {
    const char* right;
    const char* wrong;
    const char* error;
  };
  const std::vector<Mistake> mistakes = {
      {"198.18.1.11", "198.18.1.10",
       R"(8: backend "web1" has address 198.18.1.10, which backend "web0" already uses)"},
      {"198.18.1.11", "203.0.113.10",
       R"(8: backend "web1" has address 203.0.113.10, which group "web")"},
      {"203.0.113.11", "203.0.113.10",
       R"(11: group "dns" has VIP 203.0.113.10, which group "web")"},
      {"web1", "web0", R"(8: backend "web0" is already defined on line 7)"},
      {"name: dns", "name: web", R"(9: group "web" is already defined on line 2)"},
      {"web1", "../etc", R"(8: name: "../etc" is not a name)"},
      {"33us", "33", R"(3: tau_min: "33" is not a duration)"},
      {"33us", "0s", "3: tau_min must be from 1ns to 1h"},
      {"tau_min", "taumin", R"(3: unknown key "taumin")"},
      {"tcp", "sctp", R"(5: protocol must be tcp or udp, not "sctp")"},
      {"port: 80", "port: 65536", "5: a port must be a whole number from 1 to 65535"},
      {"port: 53", "port: 6081", "11: UDP port 6081 carries Beaver's own Geneve"},
      {"weight: 3", "weight: -1", "7: weight must be a whole number from 0 to 1000"},
      {"203.0.113.10", "224.0.0.1", "5: 224.0.0.1 is not a unicast address"},
      {"203.0.113.10", "203.0.113.10/32", R"(5: vip: "203.0.113.10/32" is not an IP address)"},
      {"protocol: icmp, from: \"2001:db8::/32\"", "", "14: an empty ignore rule"},
      {"protocol: icmp", "protocol: icmp, port: 1", "14: icmp has no ports"},
      {"groups:", "version: 2\ngroups:", R"(1: version must be 1, not "2")"}};
  for (const Mistake& mistake : mistakes) {
    const std::string text = absl::StrReplaceAll(kTwoGroups, {{mistake.right, mistake.wrong}});
    EXPECT_THAT(ErrorOf(ParseServices("s.yaml", text)),
                testing::StartsWith(std::string("s.yaml:") + mistake.error));
  }
}

TEST(ServicesFile, RefusesMoreThanItsLimits) {
  std::string text =
      "groups:\n- name: a\n  services: [{vip: 203.0.113.1, protocol: tcp, port: 1}]\n  backends:\n";
  for (size_t i = 0; i <= kMaxGroupBackends; ++i) text += "  - {}\n";
  EXPECT_EQ(ErrorOf(ParseServices("s.yaml", text)),
            "s.yaml:4: backends has 8193 entries; the limit is 8192");
}

constexpr const char* kFlowKeys = R"(groups:
  - name: web
    slow_start: 30s
    services:
      - {vip: 203.0.113.10, protocol: udp, port: 443, flow_timeout: 2m, quic: true, when_down: [refuse, withdraw]}
    health:
      - {kind: udp, port: 53, send_hex: 00 ff, expect: pong}
      - {kind: https, port: 443, host: example.org, ca: /etc/ca.pem}
    backends:
      - {name: a, address: 198.18.1.10, quic_id: 0A01, slow_start: 0}
      - {name: b, address: 198.18.1.11, quic_id: 0002}
    also_ignore: [{protocol: tcp, port: 2222}]
)";

TEST(ServicesFile, ReadsAndPrintsTheKeysForFlowsAndChecks) {
  const v1::Services services = Must(ParseServices("s.yaml", kFlowKeys));
  const v1::Group& group = services.groups(0);
  EXPECT_EQ(group.services(0).flow_timeout_ns(), Nanos(2min).count());
  EXPECT_EQ(group.health(0).send(), std::string("\0\xff", 2));
  EXPECT_EQ(group.backends(0).quic_id(), "0a01");
  EXPECT_EQ(group.ignore(0).port(), 22);
  EXPECT_EQ(group.ignore(group.ignore_size() - 1).port(), 2222);
  EXPECT_EQ(Must(ParseServices("s.yaml", FormatServices(services))).DebugString(),
            services.DebugString());

  const std::vector<std::array<const char*, 3>> mistakes = {
      {"protocol: udp", "protocol: tcp", "5: quic needs a service whose protocol is udp"},
      {", quic_id: 0002", "", "2: backend \"b\" needs a quic_id"},
      {"0002", "02", "2: the quic_id of each"},
      {"0002", "0a01", "11: quic_id 0a01 of group \"web\" is already defined"},
      {"0002", "xyzw", "11: quic_id must be 1 to 8 bytes"},
      {"withdraw", "drop", "5: "},
      {"00 ff", "0ff", "7: send_hex must be pairs"},
      {"expect: pong", "send: ping", "7: give send or send_hex, not both"},
      {"host: example.org, ", "", "8: ca needs host"}};
  for (const auto& [right, wrong, error] : mistakes) {
    EXPECT_THAT(ErrorOf(ParseServices("s.yaml", absl::StrReplaceAll(kFlowKeys, {{right, wrong}}))),
                testing::StartsWith(std::string("s.yaml:") + error));
  }
}

}  // namespace
}  // namespace beaver::test
