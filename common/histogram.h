#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <cstdint>

#include "common/clock.h"

namespace beaver {

// Counts durations in fixed memory, in buckets at most 1/32 wide.
class Histogram {
 public:
  void Add(Nanos value, uint64_t times = 1) {
    counts_[BucketOf(std::max<int64_t>(value.count(), 0))] += times;
    total_ += times;
    sum_ += value * static_cast<int64_t>(times);
    max_ = std::max(max_, value);
  }

  // At least this share of the values are no larger than the result.
  Nanos Quantile(double share) const {
    const auto wanted = static_cast<uint64_t>(std::ceil(share * static_cast<double>(total_)));
    size_t bucket = 0;
    for (uint64_t seen = counts_[0]; seen < wanted; seen += counts_[++bucket]) {
    }
    return std::min(TopOf(bucket), max_);
  }

  Nanos max() const { return max_; }
  Nanos sum() const { return sum_; }

  // Calls `visit(largest value, count)` for each bucket that is not empty.
  template <typename Visitor>
  void ForEach(Visitor visit) const {
    for (size_t bucket = 0; bucket < counts_.size(); ++bucket) {
      if (counts_[bucket] != 0) visit(std::min(TopOf(bucket), max_), counts_[bucket]);
    }
  }

 private:
  static constexpr size_t kPerOctave = 32;

  static size_t BucketOf(uint64_t value) {
    const size_t shift = std::bit_width(value / (2 * kPerOctave));
    return shift * kPerOctave + (value >> shift);
  }

  static Nanos TopOf(size_t bucket) {
    const size_t shift = std::max<size_t>(bucket / kPerOctave, 1) - 1;
    return Nanos(((bucket - shift * kPerOctave + 1) << shift) - 1);
  }

  std::array<uint64_t, 64 * kPerOctave> counts_{};
  uint64_t total_ = 0;
  Nanos sum_{};
  Nanos max_{};
};

}  // namespace beaver
