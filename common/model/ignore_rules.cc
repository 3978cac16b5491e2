#include "common/model/ignore_rules.h"

#include "common/address.h"
#include "common/model/services_file.h"

namespace beaver {
namespace {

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

v1::IgnoreRule ReadIgnoreRule(const YamlValue& entry) {
  entry.ExpectKeys({"protocol", "port", "remote_port", "from"});
  v1::IgnoreRule rule;
  if (const auto protocol = entry.Find("protocol")) {
    constexpr std::array kProtocols = {v1::PROTOCOL_TCP, v1::PROTOCOL_UDP, v1::PROTOCOL_ICMP};
    rule.set_protocol(kProtocols[protocol->Choice({"tcp", "udp", "icmp"})]);
  }
  if (const auto port = entry.Find("port")) rule.set_port(port->Integer(1, UINT16_MAX));
  if (const auto port = entry.Find("remote_port"))
    rule.set_remote_port(port->Integer(1, UINT16_MAX));
  if (const auto from = entry.Find("from")) rule.set_from(from->Parse(Prefix::Parse).ToString());
  if (rule.ByteSizeLong() == 0) entry.Fail("an empty ignore rule would match every packet");
  if (rule.protocol() == v1::PROTOCOL_ICMP && (rule.port() != 0 || rule.remote_port() != 0)) {
    entry.Fail("icmp has no ports");
  }
  return rule;
}

}  // namespace

void ReadIgnoreRules(const YamlValue& entry, v1::Group& group) {
  if (!entry.Find("ignore")) AddDefaultIgnoreRules(group);
  for (const char* key : {"ignore", "also_ignore"}) {
    const auto list = entry.Find(key);
    if (!list) continue;
    for (const YamlValue& rule : list->Items(kMaxIgnoreRules))
      *group.add_ignore() = ReadIgnoreRule(rule);
    if (static_cast<size_t>(group.ignore_size()) <= kMaxIgnoreRules) continue;
    list->Fail(fmt::format("with {}, the group has {} ignore rules; the limit is {}", key,
                           group.ignore_size(), kMaxIgnoreRules));
  }
}

}  // namespace beaver
