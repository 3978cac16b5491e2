#include "common/model/services_file.h"

#include <absl/strings/ascii.h>
#include <fmt/format.h>

#include <map>
#include <set>

#include "common/address.h"
#include "common/model/health_checks.h"
#include "common/model/ignore_rules.h"
#include "common/model/limits.h"
#include "common/model/names.h"
#include "common/model/pairing.h"
#include "common/model/ports.h"
#include "common/model/service_backends.h"
#include "common/numbers.h"
#include "common/yaml_file.h"
#include "proto/wire/geneve.h"

namespace beaver {
namespace {

constexpr uint32_t kDefaultDriftPpm = 100;

uint32_t ReadPort(const YamlValue& value) { return value.Integer(1, UINT16_MAX); }

v1::PortRange SinglePort(uint32_t port) {
  v1::PortRange range;
  range.set_first(port);
  range.set_last(port);
  return range;
}

bool IsV4(const std::string& address) { return address.find(':') == std::string::npos; }

std::string ReadHostAddress(const YamlValue& value) {
  const IpAddress address = value.Parse(IpAddress::Parse);
  if (!address.IsUnicast()) {
    value.Fail(fmt::format("{} is not a unicast address", address.ToString()));
  } else if (address.IsLinkLocalV6()) {
    value.Fail(fmt::format("{} is link-local, so no router can reach it", address.ToString()));
  }
  return address.ToString();
}

v1::RecorderNames ReadRecorderNames(const YamlValue& list) {
  constexpr size_t kMostRecorders = 16;
  v1::RecorderNames recorders;
  for (const YamlValue& value : list.Items(kMostRecorders)) {
    const std::string name = value.Parse(ParseName);
    if (name.find('.') != std::string::npos || name == "none") {
      value.Fail("a recorder's name has no '.', and is not \"none\"; for no recorder, write []");
    }
    if (std::ranges::count(recorders.names(), name) != 0)
      value.Fail(fmt::format("the recorder {} is listed twice", Quoted(name)));
    recorders.add_names(name);
  }
  return recorders;
}

int64_t ReadSlowStart(const YamlValue& value) { return value.Duration(0s, 1h).count(); }

void ReadFlowKeys(const YamlValue& entry, v1::Service& service) {
  if (const auto timeout = entry.Find("flow_timeout"))
    service.set_flow_timeout_ns(timeout->Duration(1s, kLongestFlowTimeout).count());
  if (const auto quic = entry.Find("quic")) {
    service.set_quic(quic->Boolean());
    if (service.quic() && service.protocol() != v1::PROTOCOL_UDP)
      quic->Fail("quic needs a service whose protocol is udp");
  }
  const auto actions = entry.Find("when_down");
  for (const YamlValue& action : actions ? actions->ZeroOrMore(2) : std::vector<YamlValue>()) {
    if (action.Choice({"refuse", "withdraw"}) == 0) {
      service.set_refuse_when_down(true);
    } else {
      service.set_withdraw_when_down(true);
    }
  }
}

std::string ReadQuicId(const YamlValue& value) {
  std::string id = absl::AsciiStrToLower(value.String());
  if (id.empty() || id.size() % 2 != 0 || id.size() > 2 * kLongestQuicId ||
      !std::ranges::all_of(id, absl::ascii_isxdigit)) {
    value.Fail(fmt::format("quic_id must be 1 to {} bytes in hexadecimal, such as 0a01, not {}",
                           kLongestQuicId, Quoted(id)));
  }
  return id;
}

// A connection id does not say where its server id ends.
void CheckQuicIds(const YamlValue& entry, const v1::Group& group) {
  std::set<size_t> lengths;
  std::vector<const v1::Backend*> without;
  for (const v1::Backend& backend : group.backends()) {
    if (backend.quic_id().empty()) {
      without.push_back(&backend);
    } else {
      lengths.insert(backend.quic_id().size());
    }
  }
  if (lengths.size() > 1)
    entry.Fail("the quic_id of each of a group's backends must be as long as the others");
  for (const v1::Service& service : group.services()) {
    if (!service.quic()) continue;
    for (const v1::Backend* backend : without) {
      if (!IsBackendOf(service, backend->name())) continue;
      return entry.Fail(fmt::format("backend {} needs a quic_id, as service {} has quic",
                                    Quoted(backend->name()), ServiceName(service)));
    }
  }
}

// Fills in `backends` and `backup`, once the group's backends are known.
void ReadServiceBackends(const YamlValue& list, v1::Group& group) {
  std::set<std::string> known;
  for (const v1::Backend& backend : group.backends()) known.insert(backend.name());
  const std::vector<YamlValue> entries = list.Items(kMaxServices);
  for (size_t i = 0; i < entries.size(); ++i) {
    v1::Service& service = *group.mutable_services(static_cast<int>(i));
    std::set<std::string> listed;
    const auto read = [&](const YamlValue& names, auto& into) {
      for (const YamlValue& value : names.Items(kMaxGroupBackends)) {
        const std::string& name = *into.Add() = value.Parse(ParseName);
        if (!known.contains(name)) {
          value.Fail(fmt::format("group {} has no backend {}", Quoted(group.name()), Quoted(name)));
        }
        if (!listed.insert(name).second)
          value.Fail(fmt::format("the service lists the backend {} twice", Quoted(name)));
      }
    };
    if (const auto names = entries[i].Find("backends")) {
      read(*names, *service.mutable_backends());
      if (listed.empty()) names->Fail("backends needs a name; leave it out for all of the group");
    }
    if (const auto names = entries[i].Find("backup")) {
      read(*names, *service.mutable_backup());
      if (service.backends().empty() && !known.empty() && listed.size() == known.size())
        names->Fail("every backend of the group is in backup; leave one to serve first");
    }
  }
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
    entry.ExpectKeys({"name", "tau_min", "services", "backends", "ignore", "health", "outbound",
                      "removal_delay", "recorders", "slow_start", "also_ignore", "limits",
                      "limit_interval", "on_partition", "primary_of", "standby_of",
                      "cut_interval"});
    v1::Group& group = *services_.add_groups();
    const YamlValue name = entry.Get("name");
    group.set_name(name.Parse(ParseName));
    ExpectNew("group " + Quoted(group.name()), name);
    if (const auto tau = entry.Find("tau_min")) {
      group.set_tau_min_ns(tau->Duration(1ns, 1h).count());
    }

    if (const auto delay = entry.Find("removal_delay"))
      group.set_removal_delay_ns(delay->Duration(0s, 24h).count());
    if (const auto time = entry.Find("slow_start")) group.set_slow_start_ns(ReadSlowStart(*time));
    if (const auto names = entry.Find("recorders"))
      *group.mutable_recorders() = ReadRecorderNames(*names);
    const YamlValue services = entry.Get("services");
    for (const YamlValue& service : services.Items(kMaxServices)) ReadService(service, group);
    if (group.services().empty()) services.Fail("a group needs at least one service");
    if (const auto outbound = entry.Find("outbound")) ReadOutbound(*outbound, group);
    if (const auto health = entry.Find("health")) ReadHealthChecks(*health, group);
    for (const YamlValue& backend : entry.Get("backends").Items(kMaxGroupBackends)) {
      ReadBackend(backend, group);
    }
    ReadServiceBackends(services, group);
    CheckQuicIds(entry, group);
    ReadIgnoreRules(entry, group);
    ReadLimits(entry, group);
    CountLimits(entry, group);
    ReadPairing(entry, group);
  }

  void CountLimits(const YamlValue& entry, const v1::Group& group) {
    limit_count_ += group.limits_size();
    client_limit_count_ += std::ranges::count(group.limits(), true, &v1::Limit::per_client);
    if (limit_count_ > kMaxLimits)
      entry.Fail(fmt::format("more than {} limits in all", kMaxLimits));
    if (client_limit_count_ > kMaxClientLimits)
      entry.Fail(fmt::format("more than {} limits per client in all", kMaxClientLimits));
  }

  void ReadService(const YamlValue& entry, v1::Group& group) {
    entry.ExpectKeys({"vip", "protocol", "port", "target_port", "hash", "backends", "backup",
                      "health", "flow_timeout", "quic", "when_down"});
    v1::Service& service = *group.add_services();
    const YamlValue vip = entry.Get("vip");
    service.set_vip(ReadHostAddress(vip));
    service.set_protocol(entry.Get("protocol").Choice({"tcp", "udp"}) == 0 ? v1::PROTOCOL_TCP
                                                                           : v1::PROTOCOL_UDP);
    const v1::PortRange ports = ReadPorts(entry.Get("port"));
    service.set_port(ports.first());
    if (ports.last() != ports.first()) service.set_last_port(ports.last());
    if (const auto target = entry.Find("target_port")) {
      service.set_target_port(ReadPort(*target));
      if (service.last_port() != 0) target->Fail("target_port needs a service with a single port");
    }
    if (const auto hash = entry.Find("hash")) {
      service.set_hash_source(hash->Choice({"5-tuple", "source"}) == 1);
    }
    if (const auto health = entry.Find("health")) ReadHealthChecks(*health, service);
    ReadFlowKeys(entry, service);

    const std::string user = "group " + Quoted(group.name());
    const std::string& owner = address_users_.emplace(service.vip(), user).first->second;
    if (owner != user) {
      vip.Fail(fmt::format("{} has VIP {}, which {} already uses", user, service.vip(), owner));
    }
    ExpectNew("service " + ServiceName(service), entry);
    if (service.last_port() != 0) {
      ClaimPorts(service.vip(), service.protocol(), ports, "service " + ServiceName(service),
                 entry);
    } else if (service.protocol() == v1::PROTOCOL_UDP) {
      ExpectNotGeneve(ports, entry);
      ExpectNotGeneve(SinglePort(service.target_port()), entry);
    }
    if (++service_count_ > kMaxServices) {
      entry.Fail(fmt::format("more than {} services in all", kMaxServices));
    }
  }

  void ReadOutbound(const YamlValue& entry, v1::Group& group) {
    entry.ExpectKeys({"vip", "to"});
    v1::Outbound& outbound = *group.mutable_outbound();
    std::set<bool> families;
    for (const YamlValue& value : entry.Get("vip").OneOrMore(2)) {
      const std::string& vip = *outbound.add_vips() = ReadHostAddress(value);
      if (std::ranges::count(group.services(), vip, &v1::Service::vip) == 0) {
        value.Fail(fmt::format("{} is not the VIP of one of the group's services", vip));
      }
      if (!families.insert(IsV4(vip)).second) value.Fail("outbound takes one VIP of each family");
    }
    for (const YamlValue& value : entry.Get("to").OneOrMore(kMaxOutboundSubnets)) {
      const Prefix subnet = value.Parse(Prefix::Parse).Subnet();
      outbound.add_to(subnet.ToString());
      if (!families.contains(subnet.address.is_v4())) {
        value.Fail(fmt::format("outbound has no VIP of the same family as {}", subnet.ToString()));
      }
    }
    // On other VIPs a single port may lie within a range, but no backend may be given one.
    for (const v1::Service& service : group.services()) {
      if (service.last_port() != 0 || std::ranges::count(outbound.vips(), service.vip()) == 0)
        continue;
      outbound_vip_ports_[service.vip()].emplace(service.port(), ServiceName(service));
    }
  }

  void ReadOutboundPorts(const YamlValue& value, const v1::Group& group, v1::Backend& backend) {
    const v1::PortRange& ports = *backend.mutable_outbound_ports() = ReadPorts(value);
    if (!group.has_outbound()) value.Fail("outbound_ports needs the group to have \"outbound\"");
    if (ports.first() < 1024) value.Fail("outbound_ports must start at 1024 or above");
    ExpectNotGeneve(ports, value);
    const std::string user = "the outbound_ports of backend " + Quoted(backend.name());
    for (const std::string& vip : group.outbound().vips()) {
      for (const v1::Protocol protocol : {v1::PROTOCOL_TCP, v1::PROTOCOL_UDP}) {
        ClaimPorts(vip, protocol, ports, user, value);
      }
      const auto& taken = outbound_vip_ports_[vip];
      if (const auto inside = taken.lower_bound(ports.first());
          inside != taken.end() && inside->first <= ports.last()) {
        value.Fail(fmt::format("{} would overlap service {}", user, inside->second));
      }
    }
  }

  void ExpectNotGeneve(const v1::PortRange& ports, const YamlValue& where) const {
    if (ports.first() > services_.geneve_port() || ports.last() < services_.geneve_port()) return;
    where.Fail(fmt::format("UDP port {} carries Beaver's own Geneve; choose another geneve_port",
                           services_.geneve_port()));
  }

  void ClaimPorts(const std::string& vip, v1::Protocol protocol, const v1::PortRange& ports,
                  const std::string& user, const YamlValue& where) {
    auto& claims = ranges_[{vip, protocol}];
    if (const auto next = claims.lower_bound(ports.first());
        next != claims.end() && next->second.first <= ports.last()) {
      where.Fail(fmt::format("{} would overlap {}", user, next->second.second));
    }
    claims[ports.last()] = {ports.first(), user};
  }

  void ReadBackend(const YamlValue& entry, v1::Group& group) {
    entry.ExpectKeys({"name", "address", "weight", "drained", "outbound_ports", "recorders",
                      "quic_id", "slow_start", "partner"});
    v1::Backend& backend = *group.add_backends();
    const YamlValue name = entry.Get("name");
    const YamlValue address = entry.Get("address");
    backend.set_name(name.Parse(ParseName));
    backend.set_address(ReadHostAddress(address));
    const auto weight = entry.Find("weight");
    backend.set_weight(weight ? weight->Integer(0, kMaxWeight) : 1);
    if (const auto drained = entry.Find("drained")) backend.set_drained(drained->Boolean());
    if (const auto ports = entry.Find("outbound_ports")) ReadOutboundPorts(*ports, group, backend);
    if (const auto names = entry.Find("recorders"))
      *backend.mutable_recorders() = ReadRecorderNames(*names);
    if (const auto time = entry.Find("slow_start")) backend.set_slow_start_ns(ReadSlowStart(*time));
    if (const auto id = entry.Find("quic_id")) {
      backend.set_quic_id(ReadQuicId(*id));
      ExpectNew(fmt::format("quic_id {} of group {}", backend.quic_id(), Quoted(group.name())),
                *id);
    }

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
  // By VIP and protocol, and then by last port: the first port and the user of each range.
  std::map<std::pair<std::string, v1::Protocol>,
           std::map<uint32_t, std::pair<uint32_t, std::string>>>
      ranges_;
  std::map<std::string, std::map<uint32_t, std::string>> outbound_vip_ports_;
  size_t service_count_ = 0;
  size_t backend_count_ = 0;
  size_t limit_count_ = 0;
  size_t client_limit_count_ = 0;
};

}  // namespace

StatusOr<v1::Services> ParseServices(const std::string& name, const std::string& text) {
  const YamlFile file(name, text);
  v1::Services services = ServicesReader().Read(file.root());
  RETURN_IF_ERROR(file.status());
  return services;
}

}  // namespace beaver
