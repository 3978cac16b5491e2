#pragma once

#include <algorithm>
#include <bit>
#include <vector>

#include "slb/packet/flow_hash.h"

namespace beaver::slb {

// A fixed-size hash map from non-zero 64-bit keys, sparse enough that most look-ups probe once.
template <typename Value>
class SparseMap {
 public:
  explicit SparseMap(size_t capacity = 0)
      : entries_(std::bit_ceil(std::max<size_t>(capacity * 4, 256))),
        shift_(64 - std::countr_zero(entries_.size())) {}

  void Insert(uint64_t key, const Value& value) { entries_[Position(key)] = {key, value}; }

  // A default Value if the key is not there.
  const Value& Find(uint64_t key) const { return entries_[Position(key)].value; }

 private:
  struct Entry {
    uint64_t key = 0;
    Value value{};
  };

  size_t Position(uint64_t key) const {
    size_t position = (key * kRoot3) >> shift_;
    while (entries_[position].key != key && entries_[position].key != 0) [[unlikely]] {
        position = (position + 1) & (entries_.size() - 1);
      }
    return position;
  }

  std::vector<Entry> entries_;
  int shift_;
};

}  // namespace beaver::slb
