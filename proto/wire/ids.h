// The protocol's numbers, each a type of its own.
#pragma once

#include <compare>
#include <cstdint>

namespace beaver {

template <typename Tag, typename Integer>
class StrongId {
 public:
  constexpr StrongId() = default;
  constexpr explicit StrongId(Integer value) : value_(value) {}

  constexpr Integer value() const { return value_; }
  constexpr StrongId Next() const { return StrongId(value_ + 1); }
  constexpr auto operator<=>(const StrongId&) const = default;

 private:
  Integer value_ = 0;
};

// Grows for ever within a group. Zero means "not stamped".
using SnapshotId = StrongId<struct SnapshotIdTag, uint64_t>;

// The Geneve VNI: 24 bits, never reused for another group.
using GroupId = StrongId<struct GroupIdTag, uint32_t>;

// One membership of a group. Zero means that the controller could not open one.
using Generation = StrongId<struct GenerationTag, uint64_t>;

// One run of a daemon.
using Incarnation = StrongId<struct IncarnationTag, uint64_t>;

// A generation is numbered by a snapshot id that it uses up, and members stamp that id until the
// first INIT. So generations never repeat, and a new member's stamps are valid at once.
constexpr SnapshotId OpeningId(Generation generation) { return SnapshotId(generation.value()); }

// Both ends are included.
struct IdRun {
  constexpr bool Contains(SnapshotId id) const { return first <= id && id <= last; }
  constexpr uint64_t size() const { return last.value() - first.value() + 1; }
  constexpr bool operator==(const IdRun&) const = default;

  SnapshotId first;
  SnapshotId last;
};

}  // namespace beaver
