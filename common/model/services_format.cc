// The half of services_file.h that writes.

#include <absl/strings/ascii.h>
#include <absl/strings/escaping.h>
#include <fmt/ranges.h>

#include "common/model/limits.h"
#include "common/model/names.h"
#include "common/model/pairing.h"
#include "common/model/services_file.h"
#include "common/yaml_file.h"

namespace beaver {
namespace {

using beaver::FormatEntry;

// YAML reads these bare words as no value at all.
std::string FormatName(const std::string& name) {
  return name == "null" || name == "Null" || name == "NULL" ? YamlString(name) : name;
}

std::string FormatAddress(const std::string& address) {
  return address.find(':') == std::string::npos ? address : YamlString(address);
}

std::string FormatPayload(std::string_view key, const std::string& bytes) {
  const bool text = std::ranges::all_of(bytes, absl::ascii_isprint);
  return fmt::format(", {}{}: {}", key, text ? "" : "_hex",
                     YamlString(text ? bytes : absl::BytesToHexString(bytes)));
}

template <typename Names>
std::string FormatNames(const Names& names) {
  std::vector<std::string> texts;
  for (const std::string& name : names) texts.push_back(FormatName(name));
  return fmt::format("[{}]", fmt::join(texts, ", "));
}

std::string FormatEntry(const v1::Service& service) {
  std::string text =
      fmt::format("vip: {}, protocol: {}, port: {}", FormatAddress(service.vip()),
                  EnumName(service.protocol()), PortsName(service.port(), service.last_port()));
  if (service.target_port() != 0) text += fmt::format(", target_port: {}", service.target_port());
  if (service.hash_source()) text += ", hash: source";
  const std::string options = FormatOptions(service);
  return options.empty() ? text : text + ", " + options;
}

std::string FormatEntry(const v1::Backend& backend) {
  std::string text = fmt::format("name: {}, address: {}, weight: {}", FormatName(backend.name()),
                                 FormatAddress(backend.address()), backend.weight());
  if (backend.has_drained()) text += fmt::format(", drained: {}", backend.drained());
  if (backend.has_recorders()) text += ", recorders: " + FormatRecorders(backend.recorders());
  if (!backend.quic_id().empty()) text += ", quic_id: " + YamlString(backend.quic_id());
  if (backend.has_slow_start_ns())
    text += ", slow_start: " + FormatDurationExactly(Nanos(backend.slow_start_ns()));
  if (backend.has_partner()) text += ", partner: " + FormatPartner(backend.partner());
  if (!backend.has_outbound_ports()) return text;
  return fmt::format("{}, outbound_ports: {}-{}", text, backend.outbound_ports().first(),
                     backend.outbound_ports().last());
}

std::string FormatEntry(const v1::Limit& limit) {
  return fmt::format("name: {}, {}", FormatName(limit.name()), FormatLimit(limit));
}

template <typename Entries>
std::string FormatList(std::string_view key, const Entries& entries) {
  std::string text = fmt::format("    {}:{}\n", key, entries.empty() ? " []" : "");
  for (const auto& entry : entries) text += fmt::format("      - {{{}}}\n", FormatEntry(entry));
  return text;
}

}  // namespace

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

std::string FormatEntry(const v1::HealthCheck& check) {
  std::string text = "kind: " + EnumName(check.kind());
  if (check.port() != 0) text += fmt::format(", port: {}", check.port());
  if (!check.path().empty()) text += ", path: " + YamlString(check.path());
  if (!check.host().empty()) text += ", host: " + YamlString(check.host());
  if (check.status() != 0) text += fmt::format(", status: {}", check.status());
  if (!check.ca().empty()) text += ", ca: " + YamlString(check.ca());
  if (!check.send().empty()) text += FormatPayload("send", check.send());
  if (check.has_expect()) text += FormatPayload("expect", check.expect());
  text += ", interval: " + FormatDurationExactly(Nanos(check.interval_ns()));
  if (check.timeout_ns() != 0) {
    text += ", timeout: " + FormatDurationExactly(Nanos(check.timeout_ns()));
  }
  return fmt::format("{}, rise: {}, fall: {}", text, check.rise(), check.fall());
}

std::string FormatRecorders(const v1::RecorderNames& recorders) {
  return FormatNames(recorders.names());
}

std::string FormatOptions(const v1::Service& service) {
  std::vector<std::string> parts;
  if (!service.backends().empty()) parts.push_back("backends: " + FormatNames(service.backends()));
  if (!service.backup().empty()) parts.push_back("backup: " + FormatNames(service.backup()));
  std::vector<std::string> checks;
  for (const v1::HealthCheck& check : service.health()) checks.push_back(FormatEntry(check));
  if (!checks.empty()) parts.push_back(fmt::format("health: [{{{}}}]", fmt::join(checks, "}, {")));
  if (service.flow_timeout_ns() != 0)
    parts.push_back("flow_timeout: " + FormatDurationExactly(Nanos(service.flow_timeout_ns())));
  if (service.quic()) parts.emplace_back("quic: true");
  std::vector<std::string> actions;
  if (service.refuse_when_down()) actions.emplace_back("refuse");
  if (service.withdraw_when_down()) actions.emplace_back("withdraw");
  if (!actions.empty()) parts.push_back("when_down: " + FormatNames(actions));
  return fmt::format("{}", fmt::join(parts, ", "));
}

std::string FormatEntry(const v1::Outbound& outbound) {
  const auto list = [](const auto& addresses) {
    std::vector<std::string> texts;
    for (const std::string& address : addresses) texts.push_back(FormatAddress(address));
    return fmt::format("[{}]", fmt::join(texts, ", "));
  };
  return fmt::format("vip: {}, to: {}", list(outbound.vips()), list(outbound.to()));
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
    if (group.has_removal_delay_ns()) {
      text += fmt::format("    removal_delay: {}\n",
                          FormatDurationExactly(Nanos(group.removal_delay_ns())));
    }
    if (group.slow_start_ns() != 0)
      text += "    slow_start: " + FormatDurationExactly(Nanos(group.slow_start_ns())) + "\n";
    if (group.has_recorders())
      text += "    recorders: " + FormatRecorders(group.recorders()) + "\n";
    for (const std::string& key : FormatPairing(group.pairing())) text += "    " + key + "\n";
    text += FormatList("services", group.services());
    text += FormatList("backends", group.backends());
    if (!group.health().empty()) text += FormatList("health", group.health());
    if (group.has_outbound()) {
      text += fmt::format("    outbound: {{{}}}\n", FormatEntry(group.outbound()));
    }
    if (group.limit_interval_ns() != 0) {
      text += fmt::format("    limit_interval: {}\n",
                          FormatDurationExactly(Nanos(group.limit_interval_ns())));
    }
    if (!group.limits().empty()) text += FormatList("limits", group.limits());
    text += FormatList("ignore", group.ignore());
  }
  return text;
}

}  // namespace beaver
