#pragma once

#include "common/histogram.h"
#include "controller/verdicts.h"

namespace beaver::controller {

// Running totals of verdicts.
struct Tally {
  // Returns the last id that was rejected, if any.
  std::optional<SnapshotId> Add(const Verdicts& verdicts) {
    std::optional<SnapshotId> rejected;
    for (SnapshotId id = verdicts.ids().first; id <= verdicts.ids().last; id = id.Next()) {
      const v1::Reason reason = verdicts.ReasonOf(id);
      ++by_reason[reason];
      if (reason != v1::REASON_UNSPECIFIED) rejected = id;
      if (const auto window = verdicts.WindowOf(id)) windows.Add(*window);
    }
    return rejected;
  }

  std::array<uint64_t, v1::Reason_ARRAYSIZE> by_reason{};  // Unspecified counts the accepted.
  Histogram windows;
};

}  // namespace beaver::controller
