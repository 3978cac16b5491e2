// Everything that workers look up. One Tables never changes: a new one replaces it, by RCU.
#pragma once

#include <memory>
#include <vector>

#include "slb/flow_hash.h"
#include "slb/maglev.h"
#include "slb/outer_header.h"
#include "slb/sid_cell.h"

namespace beaver::slb {

// A fixed-size hash map from non-zero 64-bit keys, sparse enough that most look-ups probe once.
template <typename Value>
class SparseMap {
 public:
  explicit SparseMap(size_t capacity = 0)
      : entries_(std::bit_ceil(std::max<size_t>(capacity * 4, 256))),
        shift_(64 - std::countr_zero(entries_.size())) {}

  void Insert(uint64_t key, Value value) { entries_[Position(key)] = {key, value}; }

  // A default Value if the key is not there.
  Value Find(uint64_t key) const { return entries_[Position(key)].value; }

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

struct Pool {
  GroupId group;
  std::shared_ptr<const SidCell> cell;  // It outlives any one Tables.
  std::shared_ptr<const MaglevTable> maglev;
};

// A backend, as a destination.
struct alignas(64) Target {
  OuterHeader header;
  GroupId group;  // Zero unless it is in the pool, which also sends its old flows elsewhere.
  bool resolved = false;
  bool takes_new_flows = false;
};
static_assert(sizeof(Target) == 64);

// What a packet's source address is to the group that it is for.
enum class Sender : uint8_t { kOutsider, kMember, kAbsentBackend };

struct Tables {
  static uint64_t ServiceKey(uint32_t vip, uint8_t protocol, uint16_t port) {
    return uint64_t{vip} << 32 | uint64_t{protocol} << 16 | port;
  }
  static uint64_t SenderKey(GroupId group, uint32_t address) {
    return uint64_t{group.value()} << 32 | address;
  }

  Tables() = default;
  Tables(const Tables&) = delete;
  Tables& operator=(const Tables&) = delete;

  uint16_t geneve_port = 0;
  std::vector<Pool> pools;
  SparseMap<const Pool*> services;  // Each VIP also has an entry for the Geneve port.
  SparseMap<Sender> senders;
  // By TargetIndex. It never shrinks, so the index in any old flow entry is in range.
  std::vector<Target> targets{1};
};

}  // namespace beaver::slb
