#pragma once

#include "common/histogram.h"
#include "controller/rounds/judged_run.h"

namespace beaver::controller {

// Running totals of verdicts.
struct VerdictCounts {
  // Returns the last id that was rejected, if any.
  std::optional<SnapshotId> Add(const JudgedRun& verdicts) {
    std::optional<SnapshotId> rejected;
    for (SnapshotId id = verdicts.ids().first; id <= verdicts.ids().last; id = id.Next()) {
      const std::optional<v1::Reason> reason = verdicts.ReasonOf(id);
      ++(reason ? by_reason[*reason] : accepted);
      if (reason) rejected = id;
      if (const auto window = verdicts.WindowOf(id)) windows.Add(*window);
    }
    return rejected;
  }

  uint64_t accepted = 0;
  std::array<uint64_t, v1::Reason_ARRAYSIZE> by_reason{};  // Of the rejected.
  Histogram windows;
};

}  // namespace beaver::controller
