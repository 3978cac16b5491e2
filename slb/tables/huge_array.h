#pragma once

#include <sys/mman.h>

#include <cstdlib>
#include <memory>

namespace beaver::slb {

// A fixed array that asks for transparent huge pages. Random reads of a large table would
// otherwise miss the TLB as often as the cache.
template <typename T>
class HugeArray {
 public:
  static_assert(std::is_trivially_destructible_v<T>);

  explicit HugeArray(size_t size) {
    constexpr size_t kHugePage = 2 << 20;
    const size_t unit = size * sizeof(T) >= kHugePage ? kHugePage : alignof(T);
    const size_t bytes = (size * sizeof(T) + unit - 1) / unit * unit;
    items_.reset(static_cast<T*>(std::aligned_alloc(unit, bytes)));
    if (!items_) throw std::bad_alloc();
    if (unit == kHugePage) madvise(items_.get(), bytes, MADV_HUGEPAGE);
    std::uninitialized_value_construct_n(items_.get(), size);
  }

  T& operator[](size_t index) { return items_.get()[index]; }

 private:
  std::unique_ptr<T, decltype(&std::free)> items_{nullptr, std::free};
};

}  // namespace beaver::slb
