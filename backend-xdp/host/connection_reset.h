#pragma once

#include "backend-xdp/config/host_plan.h"

namespace beaver::backend {

// Resets this host's TCP connections with the group's clients and with its other backends, so that
// none carries on from before a restore. Local, ignored and control connections stay.
Status ResetGroupConnections(const HostPlan& plan);
// The same, but those between the group's backends stay.
Status ResetClientConnections(const HostPlan& plan);

}  // namespace beaver::backend
