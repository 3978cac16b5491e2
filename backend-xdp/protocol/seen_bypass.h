#pragma once

#include "common/address.h"
#include "common/clock.h"
#include "proto/wire/bypass.h"

namespace beaver::backend {

// The clock of bpf_ktime_get_ns: CLOCK_MONOTONIC outside any time namespace.
struct KernelClock;
using KernelTime = std::chrono::time_point<KernelClock, Nanos>;

// A packet with no stamp to trust, or a time when one could have passed unseen.
struct SeenBypass {
  KernelTime time;
  beaver_bypass kind;
  IpAddress source;
};

}  // namespace beaver::backend
