#include "controller/fleet/config_diff.h"

#include <fmt/ranges.h>

#include <map>
#include <set>

#include "common/clock.h"
#include "common/model/limits.h"
#include "common/model/names.h"
#include "common/model/pairing.h"
#include "common/model/services_file.h"

namespace beaver::controller {
namespace {

std::string SettingsOf(const v1::Service& service) {
  std::vector<std::string> parts;
  if (service.hash_source()) parts.emplace_back("hash source");
  if (service.target_port() != 0)
    parts.push_back(fmt::format("target_port {}", service.target_port()));
  if (std::string options = FormatOptions(service); !options.empty())
    parts.push_back(std::move(options));
  return fmt::format("{}", fmt::join(parts, " "));
}

std::string SettingsOf(const v1::Backend& backend) {
  std::string text = fmt::format("{} weight {}", backend.address(), backend.weight());
  if (backend.has_outbound_ports()) {
    text += " outbound_ports " +
            PortsName(backend.outbound_ports().first(), backend.outbound_ports().last());
  }
  if (backend.has_recorders()) text += " recorders " + FormatRecorders(backend.recorders());
  if (!backend.quic_id().empty()) text += " quic_id " + backend.quic_id();
  if (backend.has_slow_start_ns())
    text += " slow_start " + FormatDurationExactly(Nanos(backend.slow_start_ns()));
  if (backend.has_partner()) text += " partner " + FormatPartner(backend.partner());
  return backend.drained() ? text + " drained" : text;
}

// Each thing in a configuration, by name, with its settings.
std::map<std::string, std::string> Flatten(const v1::Services& services) {
  std::map<std::string, std::string> things = {
      {"geneve_port", std::to_string(services.geneve_port())},
      {"clock_drift_ppm", std::to_string(services.clock_drift_ppm())}};
  for (const v1::Group& group : services.groups()) {
    const std::string name = "group " + group.name();
    things[name] = group.tau_min_ns() == 0
                       ? "no tau_min"
                       : "tau_min " + FormatDurationExactly(Nanos(group.tau_min_ns()));
    for (const v1::Service& service : group.services()) {
      things[name + " service " + ServiceName(service)] = SettingsOf(service);
    }
    for (const v1::Backend& backend : group.backends()) {
      things[name + " backend " + backend.name()] = SettingsOf(backend);
    }
    for (const v1::HealthCheck& check : group.health()) {
      things[fmt::format("{} health {{{}}}", name, FormatEntry(check))];
    }
    if (group.has_removal_delay_ns())
      things[name + " removal_delay"] = FormatDurationExactly(Nanos(group.removal_delay_ns()));
    if (group.slow_start_ns() != 0)
      things[name + " slow_start"] = FormatDurationExactly(Nanos(group.slow_start_ns()));
    if (group.has_recorders()) things[name + " recorders"] = FormatRecorders(group.recorders());
    if (group.has_pairing())
      things[name + " pairing"] =
          fmt::format("{}", fmt::join(FormatPairing(group.pairing()), ", "));
    if (group.has_outbound()) things[name + " outbound"] = FormatEntry(group.outbound());
    for (const v1::Limit& limit : group.limits())
      things[name + " limit " + limit.name()] = FormatLimit(limit);
    if (group.limit_interval_ns() != 0)
      things[name + " limit_interval"] = FormatDurationExactly(Nanos(group.limit_interval_ns()));
    for (const v1::IgnoreRule& rule : group.ignore()) {
      things[fmt::format("{} ignore {{{}}}", name, FormatEntry(rule))];
    }
  }
  return things;
}

}  // namespace

std::vector<std::string> DescribeChanges(const v1::Services& before, const v1::Services& after) {
  std::map<std::string, std::string> old_things = Flatten(before);
  std::vector<std::string> changes;
  for (const auto& [name, settings] : Flatten(after)) {
    const auto old = old_things.extract(name);
    if (!old) {
      changes.push_back(fmt::format("add {}{}{}", name, settings.empty() ? "" : ": ", settings));
    } else if (old.mapped() != settings) {
      changes.push_back(fmt::format("change {}: {} -> {}", name,
                                    old.mapped().empty() ? "defaults" : old.mapped(),
                                    settings.empty() ? "defaults" : settings));
    }
  }
  for (const auto& [name, settings] : old_things) changes.push_back("remove " + name);
  return changes;
}

std::vector<Loss> FindLosses(const v1::Services& before, const v1::Services& after) {
  const auto none_stays = [](const auto& old, const auto& next, auto name_of) {
    std::set<std::string> names;
    for (const auto& entry : next) names.insert(std::invoke(name_of, entry));
    return !old.empty() &&
           std::ranges::none_of(
               old, [&](const std::string& name) { return names.contains(name); }, name_of);
  };
  std::vector<Loss> losses;
  for (const v1::Group& group : before.groups()) {
    const std::string name = Quoted(group.name());
    const auto heir = std::ranges::find(after.groups(), group.name(), &v1::Group::name);
    if (heir == after.groups().end()) {
      losses.push_back({"removes group " + name, true});
    } else if (none_stays(group.backends(), heir->backends(), &v1::Backend::name)) {
      losses.push_back({"removes every backend of group " + name, heir->backends().empty()});
    } else if (none_stays(group.services(), heir->services(), ServiceName<v1::Service>)) {
      losses.push_back({"removes every service of group " + name, false});
    } else if (!group.has_pairing() && heir->pairing().starts_as_standby()) {
      losses.push_back(
          {"makes group " + name + " a standby, which refuses its clients and replaces its data",
           false});
    }
  }
  return losses;
}

}  // namespace beaver::controller
