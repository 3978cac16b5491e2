// What "beaverctl doctor" shows of a backend.
#pragma once

#include "backend-xdp/datapath.h"
#include "proto/findings.h"

namespace beaver::backend {

void CheckReversePathFilter(const std::string& interface, Findings& findings);

// The few that have sent the most, of those that sent any within the last minute.
void ListBypassSources(const Datapath& datapath, Findings& findings);

}  // namespace beaver::backend
