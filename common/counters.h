#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <string>

namespace beaver {

// One thread adds; any thread may read. So no locked instruction is needed, as it runs per packet.
class Counter {
 public:
  void Add(uint64_t amount) { value_.store(value() + amount, std::memory_order_relaxed); }
  uint64_t value() const { return value_.load(std::memory_order_relaxed); }

 private:
  std::atomic<uint64_t> value_;
};

// One Counter per value of an enum that ends in kCount and has a function Name(value).
template <typename Enum>
class Counters {
 public:
  void Add(Enum which, uint64_t amount = 1) { values_[static_cast<size_t>(which)].Add(amount); }
  uint64_t operator[](Enum which) const { return values_[static_cast<size_t>(which)].value(); }

  // Adds each counter that is not zero, or else all, to `totals`, a map from name to count.
  template <typename Map>
  void AddTo(Map& totals, bool zeros_too = false) const {
    for (size_t i = 0; i < values_.size(); ++i) {
      const auto which = static_cast<Enum>(i);
      if (zeros_too || (*this)[which] != 0) totals[std::string(Name(which))] += (*this)[which];
    }
  }

 private:
  std::array<Counter, static_cast<size_t>(Enum::kCount)> values_{};
};

}  // namespace beaver
