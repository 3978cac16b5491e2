#pragma once

#include "beaver/v1/admin.pb.h"
#include "common/histogram.h"

namespace beaver {

// Fills in the time, the rate, and all about the windows.
void FinishSummary(const Histogram& windows, Nanos elapsed, v1::WatchSummary& summary);

// The totals of a watch that went on at another controller. `elapsed` includes the pause.
v1::WatchSummary JoinSummaries(const v1::WatchSummary& earlier, const v1::WatchSummary& later,
                               Nanos elapsed);

}  // namespace beaver
