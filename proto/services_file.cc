#include "proto/services_file.h"

#include <fmt/format.h>

#include <map>

#include "common/address.h"
#include "common/yaml_file.h"
#include "proto/geneve.h"
#include "proto/names.h"

namespace beaver {
namespace {

constexpr uint32_t kDefaultDriftPpm = 100;

void AddDefaultIgnoreRules(v1::Group& group) {
  const auto add = [&](v1::Protocol protocol, uint32_t port, uint32_t remote_port) {
    v1::IgnoreRule& rule = *group.add_ignore();
    rule.set_protocol(protocol);
    rule.set_port(port);
    rule.set_remote_port(remote_port);
  };
  add(v1::PROTOCOL_TCP, 22, 0);  // SSH to the backend.
  add(v1::PROTOCOL_UDP, 0, 53);  // DNS answers.
  add(v1::PROTOCOL_TCP, 0, 53);
  add(v1::PROTOCOL_UDP, 0, 123);   // NTP answers.
  add(v1::PROTOCOL_UDP, 68, 67);   // DHCP.
  add(v1::PROTOCOL_UDP, 546, 0);   // DHCPv6.
  add(v1::PROTOCOL_TCP, 9100, 0);  // Prometheus's node exporter.
}

uint32_t ReadPort(const YamlValue& value) { return value.Integer(1, UINT16_MAX); }

std::string ReadHostAddress(const YamlValue& value) {
  const IpAddress address = value.Parse(IpAddress::Parse);
  if (!address.IsUnicast()) {
    value.Fail(fmt::format("{} is not a unicast address", address.ToString()));
  } else if (!address.is_v4()) {
    value.Fail(fmt::format("{} is IPv6; VIPs and backends must be IPv4", address.ToString()));
  }
  return address.ToString();
}

v1::IgnoreRule ReadIgnoreRule(const YamlValue& entry) {
  entry.ExpectKeys({"protocol", "port", "remote_port", "from"});
  v1::IgnoreRule rule;
  if (const auto protocol = entry.Find("protocol")) {
    constexpr std::array kProtocols = {v1::PROTOCOL_TCP, v1::PROTOCOL_UDP, v1::PROTOCOL_ICMP};
    rule.set_protocol(kProtocols[protocol->Choice({"tcp", "udp", "icmp"})]);
  }
  if (const auto port = entry.Find("port")) rule.set_port(ReadPort(*port));
  if (const auto port = entry.Find("remote_port")) rule.set_remote_port(ReadPort(*port));
  if (const auto from = entry.Find("from")) rule.set_from(from->Parse(Prefix::Parse).ToString());
  if (rule.ByteSizeLong() == 0) entry.Fail("an empty ignore rule would match every packet");
  if (rule.protocol() == v1::PROTOCOL_ICMP && (rule.port() != 0 || rule.remote_port() != 0)) {
    entry.Fail("icmp has no ports");
  }
  return rule;
}

// Reads one file, remembering what may appear only once in it.
class ServicesReader {
 public:
  v1::Services Read(const YamlValue& root) {
    root.ExpectKeys({"version", "geneve_port", "clock_drift_ppm", "groups"});
    if (const auto version = root.Find("version")) version->Choice({"1"});
    const auto port = root.Find("geneve_port");
    services_.set_geneve_port(port ? ReadPort(*port) : BEAVER_GENEVE_DEFAULT_PORT);
    const auto drift = root.Find("clock_drift_ppm");
    services_.set_clock_drift_ppm(drift ? drift->Integer(1, 100'000) : kDefaultDriftPpm);
    for (const YamlValue& group : root.Get("groups").Items(kMaxGroups)) ReadGroup(group);
    return services_;
  }

 private:
  void ReadGroup(const YamlValue& entry) {
    entry.ExpectKeys({"name", "tau_min", "services", "backends", "ignore"});
    v1::Group& group = *services_.add_groups();
    const YamlValue name = entry.Get("name");
    group.set_name(name.Parse(ParseName));
    ExpectNew("group " + Quoted(group.name()), name);
    if (const auto tau = entry.Find("tau_min")) {
      group.set_tau_min_ns(tau->Duration(1ns, 1h).count());
    }

    const YamlValue services = entry.Get("services");
    for (const YamlValue& service : services.Items(kMaxServices)) ReadService(service, group);
    if (group.services().empty()) services.Fail("a group needs at least one service");
    for (const YamlValue& backend : entry.Get("backends").Items(kMaxGroupBackends)) {
      ReadBackend(backend, group);
    }
    if (const auto ignore = entry.Find("ignore")) {
      for (const YamlValue& rule : ignore->Items(kMaxIgnoreRules)) {
        *group.add_ignore() = ReadIgnoreRule(rule);
      }
    } else {
      AddDefaultIgnoreRules(group);
    }
  }

  void ReadService(const YamlValue& entry, v1::Group& group) {
    entry.ExpectKeys({"vip", "protocol", "port"});
    v1::Service& service = *group.add_services();
    const YamlValue vip = entry.Get("vip");
    service.set_vip(ReadHostAddress(vip));
    service.set_protocol(entry.Get("protocol").Choice({"tcp", "udp"}) == 0 ? v1::PROTOCOL_TCP
                                                                           : v1::PROTOCOL_UDP);
    service.set_port(ReadPort(entry.Get("port")));

    const std::string user = "group " + Quoted(group.name());
    const std::string& owner = address_users_.emplace(service.vip(), user).first->second;
    if (owner != user) {
      vip.Fail(fmt::format("{} has VIP {}, which {} already uses", user, service.vip(), owner));
    }
    ExpectNew("service " + ServiceName(service), entry);
    if (service.protocol() == v1::PROTOCOL_UDP && service.port() == services_.geneve_port()) {
      entry.Fail(fmt::format("UDP port {} carries Beaver's own Geneve; choose another geneve_port",
                             service.port()));
    }
    if (++service_count_ > kMaxServices) {
      entry.Fail(fmt::format("more than {} services in all", kMaxServices));
    }
  }

  void ReadBackend(const YamlValue& entry, v1::Group& group) {
    entry.ExpectKeys({"name", "address", "weight"});
    v1::Backend& backend = *group.add_backends();
    const YamlValue name = entry.Get("name");
    const YamlValue address = entry.Get("address");
    backend.set_name(name.Parse(ParseName));
    backend.set_address(ReadHostAddress(address));
    const auto weight = entry.Find("weight");
    backend.set_weight(weight ? weight->Integer(0, kMaxWeight) : 1);

    const std::string user = "backend " + Quoted(backend.name());
    ExpectNew(user, name);
    if (backend.name() == kManifestName) name.Fail("exports use this name for their manifest");
    const auto [owner, is_new] = address_users_.emplace(backend.address(), user);
    if (!is_new) {
      address.Fail(fmt::format("{} has address {}, which {} already uses", user, backend.address(),
                               owner->second));
    }
    if (++backend_count_ > kMaxBackends) {
      entry.Fail(fmt::format("more than {} backends in all", kMaxBackends));
    }
  }

  void ExpectNew(const std::string& thing, const YamlValue& where) {
    const auto [first, is_new] = lines_.emplace(thing, where.line());
    if (!is_new) where.Fail(fmt::format("{} is already defined on line {}", thing, first->second));
  }

  v1::Services services_;
  std::map<std::string, int> lines_;
  std::map<std::string, std::string> address_users_;
  size_t service_count_ = 0;
  size_t backend_count_ = 0;
};

using beaver::FormatEntry;

// YAML reads these bare words as no value at all.
std::string FormatName(const std::string& name) {
  return name == "null" || name == "Null" || name == "NULL" ? YamlString(name) : name;
}

std::string FormatEntry(const v1::Service& service) {
  return fmt::format("vip: {}, protocol: {}, port: {}", service.vip(), EnumName(service.protocol()),
                     service.port());
}

std::string FormatEntry(const v1::Backend& backend) {
  return fmt::format("name: {}, address: {}, weight: {}", FormatName(backend.name()),
                     backend.address(), backend.weight());
}

template <typename Entries>
std::string FormatList(std::string_view key, const Entries& entries) {
  std::string text = fmt::format("    {}:{}\n", key, entries.empty() ? " []" : "");
  for (const auto& entry : entries) text += fmt::format("      - {{{}}}\n", FormatEntry(entry));
  return text;
}

}  // namespace

StatusOr<v1::Services> ParseServices(const std::string& name, const std::string& text) {
  const YamlFile file(name, text);
  v1::Services services = ServicesReader().Read(file.root());
  RETURN_IF_ERROR(file.status());
  return services;
}

std::string FormatEntry(const v1::IgnoreRule& rule) {
  std::vector<std::string> parts;
  if (rule.protocol() != v1::PROTOCOL_UNSPECIFIED) {
    parts.push_back("protocol: " + EnumName(rule.protocol()));
  }
  if (rule.port() != 0) parts.push_back(fmt::format("port: {}", rule.port()));
  if (rule.remote_port() != 0) parts.push_back(fmt::format("remote_port: {}", rule.remote_port()));
  if (!rule.from().empty()) parts.push_back("from: " + YamlString(rule.from()));
  return fmt::format("{}", fmt::join(parts, ", "));
}

std::string FormatServices(const v1::Services& services) {
  std::string text = fmt::format("version: 1\ngeneve_port: {}\nclock_drift_ppm: {}\ngroups:{}\n",
                                 services.geneve_port(), services.clock_drift_ppm(),
                                 services.groups().empty() ? " []" : "");
  for (const v1::Group& group : services.groups()) {
    text += fmt::format("  - name: {}\n", FormatName(group.name()));
    if (group.tau_min_ns() != 0) {
      text += fmt::format("    tau_min: {}\n", FormatDurationExactly(Nanos(group.tau_min_ns())));
    }
    text += FormatList("services", group.services());
    text += FormatList("backends", group.backends());
    text += FormatList("ignore", group.ignore());
  }
  return text;
}

}  // namespace beaver
