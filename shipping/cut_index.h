#pragma once

#include <deque>
#include <functional>
#include <optional>

#include "common/clock.h"
#include "proto/wire/ids.h"
#include "shipping/service.h"

namespace beaver::shipping {

// Accepted ids for which a standby's shard has all that it needs on its disk.
struct StoredCut {
  IdRun ids;
  Place place;
  Nanos time{};  // By the primary's clock, since 1970.
  uint64_t shape = 0;
  uint64_t handover = 0;
};

// A shard's cuts, in order. Only those count that have the shape which the standby has now: a cut
// of other shards than its own would not be the whole group's state.
class CutIndex {
 public:
  // It is left out unless it follows all the others.
  void Add(const StoredCut& cut);
  void SetShape(uint64_t shape) { shape_ = shape; }
  void RemoveIf(const std::function<bool(const StoredCut&)>& condition) {
    std::erase_if(cuts_, condition);
  }
  void RemoveBefore(SnapshotId id);

  // The latest within both bounds. Its ids end at `highest` at most.
  std::optional<StoredCut> Find(SnapshotId highest, Nanos latest = Nanos::max()) const;
  // Its ids, and some before them with no gap.
  std::optional<IdRun> RunUpTo(SnapshotId highest) const;
  // These go by any shape.
  std::optional<StoredCut> FindByTime(
      Nanos time) const;  // The last before the first that is later.
  std::optional<StoredCut> FirstFrom(const Place& place) const;
  SnapshotId last_id() const { return cuts_.empty() ? SnapshotId() : cuts_.back().ids.last; }

 private:
  using Cuts = std::deque<StoredCut>;

  Cuts::const_reverse_iterator Search(SnapshotId highest, Nanos latest) const;

  Cuts cuts_;
  uint64_t shape_ = 0;
};

// For a group with these shards at the primary, in order, whose service has this layout.
uint64_t ShapeOf(const std::vector<std::string>& shards, const std::string& layout);

}  // namespace beaver::shipping
