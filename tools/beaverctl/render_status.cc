#include <fmt/ranges.h>

#include <map>

#include "common/clock.h"
#include "common/model/limits.h"
#include "common/model/names.h"
#include "common/model/site.h"
#include "common/text.h"
#include "tools/beaverctl/render.h"
#include "tools/beaverctl/table.h"

namespace beaver::ctl {
namespace {

using CounterMap = google::protobuf::Map<std::string, uint64_t>;

// Of the counters whose names start with `prefix`. Empty for a member that is down.
std::string Sum(const v1::MemberStatus& member, std::string_view prefix) {
  uint64_t sum = 0;
  for (const auto& [name, count] : member.counters()) sum += name.starts_with(prefix) ? count : 0;
  return member.state() == v1::MEMBER_STATE_DOWN ? "" : std::to_string(sum);
}

std::string ListServices(const v1::GroupStatus& group) {
  constexpr int kShown = 3;
  std::vector<std::string> names;
  for (int i = 0; i < std::min(group.services_size(), kShown); ++i) {
    names.push_back(ServiceName(group.services(i)));
  }
  if (group.services_size() > kShown) {
    names.push_back(fmt::format("{} more", group.services_size() - kShown));
  }
  return fmt::format("{}", fmt::join(names, ", "));
}

std::string ListLimits(const v1::GroupStatus& group) {
  std::vector<std::string> limits;
  for (const v1::Limit& limit : group.limits())
    limits.push_back(fmt::format("{} {}", limit.name(), FormatLimitRate(limit)));
  return ListSome(limits, 2);
}

std::string GroupTable(const v1::FleetStatus& status) {
  Table table({"GROUP", "SERVICES", "LIMITS", ">TAU_MIN", ">GENERATION", ">SID", "SNAPSHOTS"});
  for (const v1::GroupStatus& group : status.groups()) {
    table.Add({group.name(), ListServices(group), ListLimits(group),
               group.tau_min_ns() == 0 ? "" : FormatDuration(Nanos(group.tau_min_ns())),
               std::to_string(group.generation()), std::to_string(group.sid()),
               group.ready() ? "ready" : group.problem()});
  }
  return status.groups().empty() ? "No group is configured.\n" : table.ToString();
}

std::string FenceNotes(const v1::FleetStatus& status) {
  std::string text;
  for (const v1::GroupStatus& group : status.groups()) {
    if (RefusesClients(group.site())) {
      text += fmt::format("Group {} {}, and refuses clients; see \"beaverctl standby status\".\n",
                          group.name(), DescribeStage(group.site()));
    }
    if (!group.has_fence()) continue;
    const v1::Fence& fence = group.fence();
    text += fmt::format("Group {} has refused traffic since {}. ", group.name(), fence.since());
    text += fence.failure().empty()
                ? fmt::format("The restore of {} is running.\n", fence.snapshot())
                : fmt::format(
                      "The restore of {} stopped: {}.\nRun it again to finish, or run \"beaverctl "
                      "unfence\".\n",
                      fence.snapshot(), Printable(fence.failure()));
    if (!fence.previous().empty())
      text += fmt::format("Its state from before is in {}.\n", fence.previous());
  }
  return text;
}

std::string PoolTable(const v1::FleetStatus& status) {
  Table table({"SERVICE", "SERVING", "STANDING BY", "DRAINING", "OUT"});
  for (const v1::GroupStatus& group : status.groups()) {
    for (const v1::PoolStatus& pool : group.pools()) {
      std::array<std::vector<std::string>, 4> names;
      for (const v1::PoolStatus::Member& backend : pool.backends()) {
        if (backend.pool() == v1::POOL_STATE_SERVING) names[0].push_back(backend.name());
        if (backend.pool() == v1::POOL_STATE_DRAINING)
          names[backend.backup() ? 1 : 2].push_back(backend.name());
        if (backend.pool() == v1::POOL_STATE_OUT) names[3].push_back(backend.name());
      }
      const std::vector<std::string> services(pool.services().begin(), pool.services().end());
      table.Add({ListSome(services, 2), ListSome(names[0]), ListSome(names[1]), ListSome(names[2]),
                 ListSome(names[3])});
    }
  }
  return table.ToString();
}

std::string ControllerTable(const v1::FleetStatus& status) {
  Table table({"CONTROLLER", "STATE", "ADDRESS"});
  for (const v1::ControllerStatus& controller : status.controllers()) {
    table.Add(
        {controller.name(), controller.leader() ? "leader" : "standby", controller.address()});
  }
  return status.controllers().empty() ? "" : table.ToString();
}

std::string SlbTable(const v1::FleetStatus& status) {
  Table table({"SLB", "STATE", "ADDRESS", "DATAPATH", ">FORWARDED", ">DROPPED", "PROBLEM"});
  for (const v1::MemberStatus& slb : status.slbs()) {
    const bool cut = slb.problem().empty() &&
                     std::ranges::count(slb.findings(), "path", &v1::Finding::check) != 0;
    table.Add({slb.name(), EnumName(slb.state()), slb.address(), slb.datapath(),
               Sum(slb, "forwarded"), Sum(slb, "drop_"),
               cut ? "it cannot reach some backends; see doctor" : slb.problem()});
  }
  return status.slbs().empty() ? "No SLB is connected.\n" : table.ToString();
}

std::string PoolOf(const v1::MemberStatus& backend) {
  if (backend.pool() == v1::POOL_STATE_UNSPECIFIED) return backend.drained() ? "drained" : "";
  if (backend.held_back_percent() != 0)
    return fmt::format("serving at {} %", 100 - backend.held_back_percent());
  if (!backend.drained()) return EnumName(backend.pool());
  return backend.pool() == v1::POOL_STATE_OUT ? "out, drained" : "drained";
}

std::string BackendTable(const v1::FleetStatus& status) {
  Table table({"BACKEND", "STATE", "GROUP", "ADDRESS", ">WEIGHT", "POOL", ">CONNECTIONS",
               "DATAPATH", ">UNWRAPPED", ">BYPASSES", "PROBLEM"});
  for (const v1::MemberStatus& backend : status.backends()) {
    table.Add({backend.name(), EnumName(backend.state()), backend.group(), backend.address(),
               backend.group().empty() ? "" : std::to_string(backend.weight()), PoolOf(backend),
               backend.has_connections() ? std::to_string(backend.connections()) : "",
               backend.datapath(), Sum(backend, "unwrapped"), Sum(backend, "bypass_"),
               backend.problem().empty() ? backend.health() : backend.problem()});
  }
  return table.ToString();
}

std::string CounterTable(const v1::FleetStatus& status) {
  Table table({"HOST", "COUNTER", ">COUNT"});
  const auto add = [&](const std::string& host, const CounterMap& counters) {
    for (const auto& [name, count] :
         std::map<std::string, uint64_t>(counters.begin(), counters.end())) {
      table.Add({host, name, std::to_string(count)});
    }
  };
  add("controller", status.counters());
  for (const v1::MemberStatus& slb : status.slbs()) add(slb.name(), slb.counters());
  for (const v1::MemberStatus& backend : status.backends()) add(backend.name(), backend.counters());
  return table.ToString();
}

}  // namespace

std::string RenderStatus(const v1::FleetStatus& status, bool all_counters) {
  return Paragraphs({GroupTable(status), FenceNotes(status), ControllerTable(status),
                     SlbTable(status), BackendTable(status), PoolTable(status),
                     all_counters ? CounterTable(status) : ""});
}

std::string RenderChanges(const v1::ApplyConfigResponse& response) {
  if (response.changes().empty()) return "No changes.\n";
  return fmt::format("{}\n{}\n", fmt::join(response.changes(), "\n"),
                     response.applied() ? "Applied." : "Dry run: nothing was changed.");
}

}  // namespace beaver::ctl
