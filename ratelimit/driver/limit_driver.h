#pragma once

#include "beaver/v1/membership.pb.h"
#include "common/member/member_settings.h"
#include "common/metrics.h"
#include "common/model/findings.h"
#include "ratelimit/limiter_set.h"

namespace beaver::ratelimit {

// The plan for those of a group's limits that the backends enforce, or else the SLBs. `names` has
// all that count. Nothing if there is no such limit.
std::optional<TeamPlan> PlanTeam(const v1::GroupPlan& group, bool backends,
                                 const std::vector<std::string>& names,
                                 const std::string& own_name);

// Runs a daemon's limiters on a thread, clock and socket of their own. Until it has a team, it has
// none of them. Use it on the daemon's main loop only.
class LimitDriver {
 public:
  struct Host {
    gossip::Card::Kind kind;
    std::function<Time()> now;
    // The port is this daemon's now, and nothing has been sent from it.
    std::function<void(uint16_t)> on_listening;
    // Before each connection to the controller in this place of the list. On any thread.
    std::function<void(size_t, const Endpoint&)> before_dialling;
  };

  LimitDriver(const MemberSettings& settings, Incarnation self, Host host);
  ~LimitDriver();

  // When it returns, every meter has an allowance.
  void SetTeams(const std::vector<LimiterSet::Team>& teams);
  void SetControllers(const std::vector<HostPort>& controllers);
  // Settles the loans, which takes a few milliseconds or at most their time, and says farewell.
  void Leave();

  void Collect(Metrics& metrics);
  void Examine(Findings& findings);

 private:
  class Running;

  MemberSettings settings_;
  const Incarnation self_;
  const Host host_;
  std::string last_teams_;
  std::unique_ptr<Running> running_;
};

}  // namespace beaver::ratelimit
