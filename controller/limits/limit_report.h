// The limits as an operator is shown them.
#pragma once

#include "controller/limits/membership_server.h"

namespace beaver::controller {

// Each team of `services`, with its limiters and its limits, and no word yet of their state.
v1::FleetLimits ListTeams(const v1::Services& services);
// Moves each limiter that `server` hears from a team's `unheard` to its `limiters`.
void AddReports(MembershipServer& server, v1::FleetLimits& limits);
void ExamineLimits(const v1::FleetLimits& limits, Findings& findings);

}  // namespace beaver::controller
