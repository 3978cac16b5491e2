#include "tools/beaverctl/drain_wait.h"

#include <thread>

namespace beaver::ctl {
namespace {

// A flow is counted within a second or two, and reported within one more.
constexpr Nanos kCountAge = 3s;
constexpr Nanos kDrainPoll = 200ms;

// Why its count says nothing of what is left. Empty if it does.
StatusOr<std::string> FindDoubt(const v1::FleetStatus& fleet, const v1::MemberStatus& backend) {
  if (!backend.drained()) return Failure("{} has been enabled again", backend.name());
  if (backend.state() != v1::MEMBER_STATE_UP) return "its agent is not connected";
  if (!backend.has_connections()) return "its agent gives no count of connections";
  if (fleet.slbs().empty()) return "no SLB is connected";
  for (const v1::MemberStatus& slb : fleet.slbs()) {
    if (slb.state() != v1::MEMBER_STATE_UP && slb.problem().empty())
      return slb.name() + " has not confirmed the drain";
  }
  return "";
}

// It grows while an SLB that has lost the controller, and so knows of no drain, reaches the
// backend.
uint64_t CountFromNonMembers(const v1::MemberStatus& backend) {
  uint64_t sum = 0;
  for (const auto& [name, count] : backend.counters()) {
    if (name == "probe_from_non_member" || name == "bypass_non_member" ||
        name == "bypass_stamped_zero")
      sum += count;
  }
  return sum;
}

}  // namespace

Status AwaitDrained(const Context& context, const std::string& backend,
                    std::optional<Nanos> timeout) {
  const auto start = SteadyClock::now();
  std::optional<SteadyClock::time_point> sure_since;
  std::optional<uint64_t> from_non_members;
  for (std::string said;; std::this_thread::sleep_for(kDrainPoll)) {
    ASSIGN_OR_RETURN(const v1::FleetStatus fleet, context.client.GetStatus());
    const auto found = std::ranges::find(fleet.backends(), backend, &v1::MemberStatus::name);
    if (found == fleet.backends().end() || found->group().empty())
      return Failure("{} has been removed", backend);
    ASSIGN_OR_RETURN(std::string holdup, FindDoubt(fleet, *found));
    const uint64_t count = CountFromNonMembers(*found);
    if (std::exchange(from_non_members, count).value_or(count) != count)
      holdup = "an SLB that has lost the controller still reaches it";
    const auto now = SteadyClock::now();
    sure_since = holdup.empty() ? std::optional(sure_since.value_or(now)) : std::nullopt;
    if (holdup.empty() && found->connections() != 0)
      holdup = fmt::format("it has {} connection(s)", found->connections());
    if (holdup.empty() && now - *sure_since >= kCountAge) break;
    if (holdup.empty()) continue;
    if (timeout && now - start >= *timeout)
      return Failure("{} stays drained, but after {} {}", backend, FormatDuration(*timeout),
                     holdup);
    if (!context.json && std::exchange(said, holdup) != holdup)
      fmt::print(stderr, "Waiting: {}.\n", holdup);
  }
  return context.json
             ? OkStatus()
             : WriteAll(STDOUT_FILENO, backend + " has no connection left.\n", "the output");
}

}  // namespace beaver::ctl
