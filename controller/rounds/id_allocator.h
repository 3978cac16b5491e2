#pragma once

#include <string>

#include "common/status.h"
#include "proto/wire/ids.h"

namespace beaver::controller {

// Where the fleet learns which VNIs and ids it may use, so that none is used twice. It never
// blocks.
class IdReservations {
 public:
  struct Entry {
    GroupId id;
    SnapshotId reserved;
  };

  virtual ~IdReservations() = default;

  virtual StatusOr<Entry> OpenGroup(const std::string& name) = 0;
  // Returns whether the ids up to `highest` are reserved for good. If not, that is under way, and
  // the fleet gets a Poll when it is worth asking again.
  virtual StatusOr<bool> Reserve(GroupId group, SnapshotId highest) = 0;
};

// Hands out one group's ids, from blocks that it has reserved.
class IdAllocator {
 public:
  static constexpr uint64_t kBlock = 1'000'000;
  // Members may not push the ids beyond this, which leaves room to count on for ever.
  static constexpr SnapshotId kHighestBelievable{uint64_t{1} << 62};

  // Any id that was reserved may have been used before a crash.
  IdAllocator(IdReservations& reservations, const IdReservations::Entry& entry)
      : reservations_(reservations),
        group_(entry.id),
        last_(entry.reserved),
        reserved_(entry.reserved) {}

  StatusOr<IdRun> Take(uint64_t count);

  // Reserves the next block well ahead, so that members have confirmed it before it is needed. Take
  // does so too. Call it again and again, as it may fail or take a while.
  Status ReserveAhead();
  bool reserving() const { return reserving_; }

  // Treats every id up to `used` as taken.
  void SkipPast(SnapshotId used) { last_ = std::max(last_, used); }

  SnapshotId last() const { return last_; }
  SnapshotId reserved() const { return reserved_; }

 private:
  IdReservations& reservations_;
  GroupId group_;
  SnapshotId last_;
  SnapshotId reserved_;
  bool reserving_ = false;
};

}  // namespace beaver::controller
