#pragma once

#include <array>

#include "slb/tables/maglev.h"

namespace beaver::slb {

// Who had each slot of a group's Maglev table before its present owner. A connection that this SLB
// has never seen may still be with one of them.
class SlotHistory {
 public:
  using Owners = std::array<TargetIndex, 3>;  // The latest first, and then kNone.

  void Record(const MaglevTable& before, const MaglevTable& after) {
    for (uint32_t slot = 0; slot < MaglevTable::kSize; ++slot) {
      const TargetIndex old_owner = before.slots()[slot];
      const TargetIndex new_owner = after.slots()[slot];
      if (old_owner == new_owner) continue;
      Owners next{};
      size_t count = 0;
      if (old_owner > TargetIndex::kGone) next[count++] = old_owner;
      for (const TargetIndex owner : slots_[slot]) {
        if (owner != old_owner && owner != new_owner && count < next.size()) next[count++] = owner;
      }
      slots_[slot] = next;
    }
  }

  const Owners& operator[](uint32_t slot) const { return slots_[slot]; }

 private:
  std::vector<Owners> slots_{MaglevTable::kSize};
};

}  // namespace beaver::slb
