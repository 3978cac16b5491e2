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
  uint32_t percent = 100;  // Of its slots, those that it gets for now.
};

// Depends only on the set of names and weights, so all SLBs agree.
class MaglevTable {
 public:
  static constexpr uint32_t kSize = 65537;  // Prime.

  // It does not read `percent`.
  explicit MaglevTable(std::vector<MaglevBackend> backends);
  // As `full`, but the slots that a backend does not get for now go as in `rest`. So as its percent
  // grows, each slot moves once at most, and no other backend's slot moves.
  MaglevTable(const MaglevTable& full, const MaglevTable& rest,
              const std::vector<MaglevBackend>& backends);

  static uint32_t SlotOf(uint64_t hash) { return ((hash >> 32) * kSize) >> 32; }

  // All are kNone if no backend has any weight.

  const std::vector<TargetIndex>& slots() const { return slots_; }

 private:
  std::vector<TargetIndex> slots_;
};

}  // namespace beaver::slb
