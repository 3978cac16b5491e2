#include "slb/tables/maglev.h"

#include <algorithm>

#include "slb/packet/flow_hash.h"

namespace beaver::slb {
namespace {

// A backend's walk through the table, in its own order of preference.
struct Claimant {
  void ClaimNext(std::vector<TargetIndex>& slots) {
    while (slots[position] != TargetIndex::kNone) {
      position += stride;
      if (position >= MaglevTable::kSize) position -= MaglevTable::kSize;
    }
    slots[position] = target;
  }

  uint32_t position;
  uint32_t stride;
  uint32_t weight;
  TargetIndex target;
  uint32_t credit = 0;
};

}  // namespace

MaglevTable::MaglevTable(std::vector<MaglevBackend> backends) : slots_(kSize, TargetIndex::kNone) {
  std::ranges::sort(backends, {}, &MaglevBackend::name);
  std::vector<Claimant> claimants;
  uint32_t heaviest = 0;
  for (const MaglevBackend& backend : backends) {
    if (backend.weight == 0) continue;
    claimants.push_back({static_cast<uint32_t>(HashName(backend.name, 1) % kSize),
                         static_cast<uint32_t>(HashName(backend.name, 2) % (kSize - 1) + 1),
                         backend.weight, backend.target});
    heaviest = std::max(heaviest, backend.weight);
  }
  // Each round pays every backend its weight, and a slot costs the heaviest weight.
  for (uint32_t unclaimed = claimants.empty() ? 0 : kSize; unclaimed > 0;) {
    for (Claimant& claimant : claimants) {
      claimant.credit += claimant.weight;
      if (claimant.credit < heaviest) continue;
      claimant.credit -= heaviest;
      claimant.ClaimNext(slots_);
      if (--unclaimed == 0) break;
    }
  }
}

MaglevTable::MaglevTable(const MaglevTable& full, const MaglevTable& rest,
                         const std::vector<MaglevBackend>& backends)
    : slots_(full.slots_) {
  std::vector<uint8_t> percents(size_t{UINT16_MAX} + 1);
  for (const MaglevBackend& backend : backends)
    percents[static_cast<size_t>(backend.target)] = backend.percent;
  for (uint32_t slot = 0; slot < kSize; ++slot) {
    if (Fold(slot + kRoot2, kRoot3) % 100 >= percents[static_cast<size_t>(slots_[slot])])
      slots_[slot] = rest.slots_[slot];
  }
}

}  // namespace beaver::slb
