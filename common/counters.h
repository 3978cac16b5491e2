#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <string>

namespace beaver {

// One counter per value of an enum that ends in kCount and has a function Name(value).
// One thread adds; any thread may read.
template <typename Enum>
class Counters {
 public:
  void Add(Enum which, uint64_t amount = 1) {
    // No locked instruction is needed with one writer, and this runs per packet.
    std::atomic<uint64_t>& value = values_[static_cast<size_t>(which)];
    value.store(value.load(std::memory_order_relaxed) + amount, std::memory_order_relaxed);
  }

  uint64_t operator[](Enum which) const {
    return values_[static_cast<size_t>(which)].load(std::memory_order_relaxed);
  }

  // Adds each counter that is not zero to `totals`, a map from name to count.
  template <typename Map>
  void AddTo(Map& totals) const {
    for (size_t i = 0; i < values_.size(); ++i) {
      const auto which = static_cast<Enum>(i);
      if ((*this)[which] != 0) totals[std::string(Name(which))] += (*this)[which];
    }
  }

 private:
  std::array<std::atomic<uint64_t>, static_cast<size_t>(Enum::kCount)> values_{};
};

}  // namespace beaver
