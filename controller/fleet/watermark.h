#pragma once

#include <map>
#include <vector>

#include "proto/wire/ids.h"

namespace beaver::controller {

// The highest id for which every shard has a durable cut. Shards store only accepted ids, and each
// may lack some, so that is not simply the lowest of their latest. It is built from their reports
// alone, which may be lost, doubled or reordered.
class Watermark {
 public:
  // Above any id.
  static constexpr SnapshotId kAnyId{(uint64_t{1} << 61) - 1};

  explicit Watermark(size_t shards = 0) : runs_(shards), behind_(shards) {}

  void Add(size_t shard, IdRun durable);
  // Returns whether the watermark has risen.
  bool Advance();
  // What to ask every shard about, to learn of cuts whose reports were missed. Called again and
  // again, it works down from the slowest shard's latest cut, and then starts anew.
  SnapshotId NextQuestion();

  SnapshotId id() const { return id_; }
  SnapshotId latest(size_t shard) const {
    return runs_[shard].empty() ? SnapshotId() : runs_[shard].rbegin()->second;
  }

 private:
  // The lowest, over the shards, of the highest known id up to `bound`.
  SnapshotId LowestUpTo(SnapshotId bound) const;

  std::vector<std::map<SnapshotId, SnapshotId>> runs_;  // From each run's first id to its last.
  size_t behind_;  // The shards with nothing above the watermark.
  bool news_ = false;
  SnapshotId id_;
  SnapshotId question_;
};

}  // namespace beaver::controller
