#pragma once

#include "common/counters.h"
#include "common/metrics.h"
#include "ratelimit/limiter.h"

namespace beaver::ratelimit {

void AddLimitMetrics(const TeamPlan& plan, const v1::LimiterStatus& status, Metrics& metrics);
// For a limiter or a server.
void AddGossipMetrics(const Counters<DatagramDrop>& drops, uint64_t sent_bytes, Metrics& metrics);

}  // namespace beaver::ratelimit
