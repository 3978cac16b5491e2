#include "controller/config_diff.h"

#include <map>

#include "common/clock.h"
#include "proto/names.h"
#include "proto/services_file.h"

namespace beaver::controller {
namespace {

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
      things[name + " service " + ServiceName(service)];
    }
    for (const v1::Backend& backend : group.backends()) {
      things[name + " backend " + backend.name()] =
          fmt::format("{} weight {}", backend.address(), backend.weight());
    }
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
      changes.push_back(fmt::format("change {}: {} -> {}", name, old.mapped(), settings));
    }
  }
  for (const auto& [name, settings] : old_things) changes.push_back("remove " + name);
  return changes;
}

}  // namespace beaver::controller
