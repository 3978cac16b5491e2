#pragma once

#include <optional>
#include <string>
#include <vector>

#include "common/clock.h"

namespace beaver::controller {

using WallTime = std::chrono::system_clock::time_point;

// Which unnamed snapshots to keep. Each group's newest accepted one always stays.
struct Retention {
  static constexpr size_t kRejectedCount = 1000;  // In each group. These hold no state.

  struct Candidate {
    int64_t number;
    std::string group;
    bool accepted;
    WallTime time;
    uint64_t stored_bytes;
  };

  // Returns the numbers of those to delete.
  std::vector<int64_t> Expired(const std::vector<Candidate>& newest_first, WallTime now) const;

  size_t count = 100;  // In each group.
  std::optional<Nanos> age;
  uint64_t size = uint64_t{50} << 30;  // On disk, in all groups together.
};

}  // namespace beaver::controller
