// A deterministic model of two sites, around the code that matches cuts with verdicts, indexes
// them, and finds the watermark. One client writes a causal chain, and an accepted id is a prefix
// of it, which tests/sim shows. Hosts take no time to compute.
#pragma once

#include <string>

#include "common/histogram.h"

namespace beaver::standby_sim {

struct Scenario {
  uint64_t seed = 1;
  size_t shards = 4;
  Nanos duration = 3s;  // Until the disaster.
  bool calm = false;
  // A mistake, to show that the audit notices: the watermark is the lowest of the latest ids, as
  // would do if every shard had every cut.
  bool lowest_latest = false;
};

struct Report {
  std::string violation;
  uint64_t watermarks = 0;
  Histogram lag;  // From a cut until a shard is told to apply it, less the link's delay.
};

Report Simulate(const Scenario& scenario);

}  // namespace beaver::standby_sim
