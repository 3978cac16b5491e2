#pragma once

#include "beaver/v1/admin.pb.h"
#include "common/metrics.h"
#include "controller/rounds/verdict_counts.h"

namespace beaver::controller {

// `counts_by_group` is by group.
void AddFleetMetrics(const v1::FleetStatus& fleet,
                     const std::map<std::string, VerdictCounts>& counts_by_group, Metrics& metrics);

// For each paired group.
void AddSiteMetrics(const v1::StandbyStatus& status, Metrics& metrics);

}  // namespace beaver::controller
