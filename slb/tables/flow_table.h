// Remembers which backend each flow went to, so that it stays there when the pool changes.
//
// The table has a fixed size. It keeps a 31-bit keyed fingerprint of a flow rather than its
// 5-tuple: 8 bytes a flow, whatever the address family. About one new flow in 2^28 therefore shares
// an entry with another, so callers check that the target suits the packet.
//
// One worker owns it. Other threads may use Peek, and store to the entry that it returns, since a
// NIC sends a flow's fragments and ICMP to other queues than the flow itself.
#pragma once

#include <emmintrin.h>

#include <array>
#include <atomic>
#include <bit>
#include <vector>

#include "common/clock.h"
#include "slb/packet/flow_hash.h"
#include "slb/tables/huge_array.h"
#include "slb/tables/maglev.h"

namespace beaver::slb {

// Where a packet goes.
struct Route {
  bool operator==(const Route&) const = default;

  TargetIndex target = TargetIndex::kNone;
  bool unsure = false;  // The connection may be on another backend, so this one may send it back.
};

class FlowTable {
 public:
  // Time in units of 2 s, doubled, so that the lowest bit is free. It wraps after 18 hours.
  using Tick = uint16_t;
  static constexpr Tick TickAt(SlbTime time) {
    return static_cast<Tick>(time.time_since_epoch() / 1s) & ~1U;
  }

  class Entry {
   public:
    Route route() const {
      const uint32_t word = word_.load(std::memory_order_relaxed);
      return {static_cast<TargetIndex>(word >> 16), (word & 1) != 0};
    }

    void Set(Route route, Tick now) {
      word_.store(static_cast<uint32_t>(route.target) << 16 | now | (route.unsure ? 1 : 0),
                  std::memory_order_relaxed);
    }

    Tick Age(Tick now) const { return now - (word_.load(std::memory_order_relaxed) & 0xfffe); }

   private:
    std::atomic<uint32_t> word_;
  };

  static constexpr int kWays = 8;

  struct alignas(64) Bucket {
    std::array<std::atomic<uint32_t>, kWays> fingerprints;  // Zero if the entry was never used.
    std::array<Entry, kWays> entries;
  };

  // Where a flow would be.
  struct Place {
    Bucket* bucket;
    uint32_t fingerprint;
  };

  // Has twice `flows` entries or more, since a bucket can fill before the table does.
  FlowTable(size_t flows, Nanos timeout, uint64_t secret)
      : mask_(std::bit_ceil(std::max<size_t>(2 * flows / kWays, 1)) - 1),
        buckets_(mask_ + 1),
        secret_(secret),
        timeout_(TickAt(SlbTime(timeout + 2s - 1ns))) {}

  Place Locate(uint64_t flow_hash) {
    const uint64_t keyed = Fold(flow_hash ^ secret_, kRoot2);
    return {&buckets_[keyed & mask_], static_cast<uint32_t>(keyed >> 32) | 1};
  }

  // Returns the flow's entry, and marks it as seen. Its target is kNone for a new or expired flow.
  // Null if the flow is new and its bucket is full of live ones.
  [[gnu::always_inline]] Entry* Touch(const Place& place, Tick now) const {
    Bucket& bucket = *place.bucket;
    const int way = Find(bucket, place.fingerprint);
    if (way != kWays) [[likely]] {
      Entry& entry = bucket.entries[way];
      const Tick age = entry.Age(now);
      if (age != 0) [[unlikely]] {
        entry.Set(Expired(age) ? Route() : entry.route(), now);
      }
      return &entry;
    }
    return Add(place, now);
  }

  // The entry of a live flow, or null. It changes nothing.
  Entry* Peek(uint64_t flow_hash, Tick now) {
    const Place place = Locate(flow_hash);
    for (int way = 0; way < kWays; ++way) {
      if (place.bucket->fingerprints[way].load(std::memory_order_relaxed) != place.fingerprint)
        continue;
      Entry& entry = place.bucket->entries[way];
      return Expired(entry.Age(now)) ? nullptr : &entry;
    }
    return nullptr;
  }

 private:
  static int Find(const Bucket& bucket, uint32_t fingerprint) {
    const auto* halves = reinterpret_cast<const __m128i*>(bucket.fingerprints.data());
    const __m128i wanted = _mm_set1_epi32(static_cast<int>(fingerprint));
    const __m128i equal =
        _mm_packs_epi32(_mm_cmpeq_epi32(halves[0], wanted), _mm_cmpeq_epi32(halves[1], wanted));
    const auto two_bits_a_way = static_cast<uint32_t>(_mm_movemask_epi8(equal));
    return std::countr_zero(two_bits_a_way | 1U << (2 * kWays)) / 2;
  }

  // Another thread's clock reading may be one tick ahead.
  bool Expired(Tick age) const { return age > timeout_ && age != static_cast<Tick>(-2); }

  int FindFree(const Bucket& bucket, Tick now) const {
    int way = 0;
    while (way < kWays && bucket.fingerprints[way].load(std::memory_order_relaxed) != 0 &&
           !Expired(bucket.entries[way].Age(now))) {
      ++way;
    }
    return way;
  }

  [[gnu::noinline]] Entry* Add(Place place, Tick now) const {
    Bucket& bucket = *place.bucket;
    const int way = FindFree(bucket, now);
    if (way == kWays) return nullptr;
    bucket.entries[way].Set({}, now);
    bucket.fingerprints[way].store(place.fingerprint, std::memory_order_relaxed);
    return &bucket.entries[way];
  }

  uint64_t mask_;
  HugeArray<Bucket> buckets_;
  uint64_t secret_;
  Tick timeout_;
};

// A FlowTable for each worker, in which the others may look too.
class FlowTables {
 public:
  FlowTables(size_t workers, size_t flows, Nanos timeout, uint64_t secret) {
    for (size_t i = 0; i < workers; ++i) tables_.emplace_back(flows, timeout, secret);
  }

  FlowTable& operator[](size_t worker) { return tables_[worker]; }

  // The youngest entry that any worker has for the flow, or null.
  FlowTable::Entry* Peek(uint64_t flow_hash, FlowTable::Tick now) {
    FlowTable::Entry* youngest = nullptr;
    for (FlowTable& table : tables_) {
      FlowTable::Entry* entry = table.Peek(flow_hash, now);
      if (entry != nullptr &&
          (youngest == nullptr || entry->Age(now + 2) < youngest->Age(now + 2))) {
        youngest = entry;
      }
    }
    return youngest;
  }

 private:
  std::vector<FlowTable> tables_;
};

}  // namespace beaver::slb
