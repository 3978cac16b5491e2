#pragma once

#include <string>

#include "common/status.h"
#include "proto/wire/ids.h"

namespace beaver::controller {

// What must survive the controller, so that no VNI or id is ever used twice.
class IdReservations {
 public:
  struct Entry {
    GroupId id;
    SnapshotId reserved;
  };

  static constexpr uint32_t kHighestVni = (1 << 24) - 1;

  virtual ~IdReservations() = default;

  // Adds the group if it is new.
  virtual StatusOr<Entry> OpenGroup(const std::string& name) = 0;
  // Durable when it returns.
  virtual Status Reserve(GroupId group, SnapshotId highest) = 0;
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

  // Reserves the next block well ahead, so that members have confirmed it before it is needed.
  StatusOr<IdRun> Take(uint64_t count);

  // Treats every id up to `used` as taken.
  void SkipPast(SnapshotId used) { last_ = std::max(last_, used); }

  SnapshotId last() const { return last_; }
  SnapshotId reserved() const { return reserved_; }

 private:
  IdReservations& reservations_;
  GroupId group_;
  SnapshotId last_;
  SnapshotId reserved_;
};

}  // namespace beaver::controller
