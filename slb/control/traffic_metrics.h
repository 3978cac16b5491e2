#pragma once

#include "common/metrics.h"
#include "slb/dataplane/dataplane.h"
#include "slb/tables/table_builder.h"

namespace beaver::slb {

// What has been forwarded for each VIP and to each backend, and each backend's share of new flows.
void AddTrafficMetrics(const TableBuilder& builder, const Dataplane& dataplane, Metrics& metrics);

}  // namespace beaver::slb
