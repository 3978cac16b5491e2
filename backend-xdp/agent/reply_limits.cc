#include "backend-xdp/agent/reply_limits.h"

namespace beaver::backend {
namespace {

// The programs' clock differs from ours only by the offset of a time namespace.
std::function<ratelimit::Time()> ClockOf(const Datapath& datapath) {
  Nanos offset = Nanos::min();
  for (int i = 0; i < 3; ++i) {
    const Nanos theirs = datapath.Now().time_since_epoch();
    offset = std::max(offset, theirs - SteadyClock::now().time_since_epoch());
  }
  return [offset] { return ratelimit::Time(SteadyClock::now().time_since_epoch() + offset); };
}

}  // namespace

ReplyLimits::ReplyLimits(const MemberSettings& settings, Incarnation self, Datapath& datapath)
    : name_(settings.name),
      maps_(datapath.limit_maps()),
      meters_(std::make_shared<ratelimit::Meters>(maps_.Memory())),
      driver_(settings, self,
              {v1::gossip::Card::KIND_BACKEND, ClockOf(datapath),
               std::bind_front(&LimitMaps::SetPort, &maps_),
               std::bind_front(&LimitMaps::SetServer, &maps_)}) {}

void ReplyLimits::Follow(const v1::Assignment& assignment) {
  std::optional<ratelimit::TeamPlan> plan;
  if (!assignment.groups().empty() && !assignment.groups(0).limits().empty()) {
    std::vector<std::string> backends;
    for (const v1::BackendPlan& entry : assignment.groups(0).backends())
      backends.push_back(entry.backend().name());
    plan = ratelimit::PlanTeam(assignment.groups(0), true, backends, name_);
  }
  std::vector<ratelimit::LimiterSet::Team> teams;
  if (plan) teams.push_back({*plan, meters_});
  driver_.SetTeams(teams);
  maps_.SetRules(plan ? plan->limits : std::vector<v1::Limit>(), *meters_);
}

}  // namespace beaver::backend
