#pragma once

#include <cstdint>
#include <deque>

namespace beaver::slb {

// Hands out 16-bit indexes. One is reused as late as possible, since flow entries may still hold
// it.
template <typename Index>
class IndexPool {
 public:
  static constexpr size_t kSize = UINT16_MAX + 1;

  explicit IndexPool(size_t first) : used_(first) {}

  // Fewer than all must be out.
  Index Take() {
    if (used_ < kSize) return static_cast<Index>(used_++);
    const Index index = free_.front();
    free_.pop_front();
    return index;
  }

  void GiveBack(Index index) { free_.push_back(index); }

  size_t used() const { return used_; }  // No index so far has reached this.

 private:
  size_t used_;
  std::deque<Index> free_;
};

}  // namespace beaver::slb
