// Weighted Maglev hashing.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace beaver::slb {

// A backend's place in Tables::targets. It lasts as long as the backend stays configured.
enum class TargetIndex : uint16_t {
  kNone = 0,
  kGone = 1,  // Stands for any that is configured no more.
};

struct MaglevBackend {
  auto operator<=>(const MaglevBackend&) const = default;

  std::string name;
  uint32_t weight = 0;
  TargetIndex target = TargetIndex::kNone;
};

// Depends only on the set of names and weights, so all SLBs agree.
class MaglevTable {
 public:
  static constexpr uint32_t kSize = 65537;  // Prime.

  explicit MaglevTable(std::vector<MaglevBackend> backends);

  static uint32_t SlotOf(uint64_t hash) { return ((hash >> 32) * kSize) >> 32; }

  // All are kNone if no backend has any weight.

  const std::vector<TargetIndex>& slots() const { return slots_; }

 private:
  std::vector<TargetIndex> slots_;
};

}  // namespace beaver::slb
