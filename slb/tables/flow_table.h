// Remembers which backend each flow went to, so that it stays there when the pool changes.
//
// The table has a fixed size. It keeps a keyed fingerprint of a flow, of 31 bits for TCP and 30 for
// UDP, rather than its 5-tuple: 8 bytes a flow, whatever the address family. About one new flow in
// 2^27 therefore shares an entry with another, so callers check that the target suits the packet.
//
// One worker owns it. Other threads may use Peek, and store to the entry that it returns, since a
// NIC sends a flow's fragments and ICMP to other queues than the flow itself.
#pragma once

#include <emmintrin.h>

#include <array>
#include <atomic>
#include <bit>
#include <deque>
#include <span>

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
  static constexpr Tick TicksIn(Nanos time) { return TickAt(SlbTime(time + 2s - 1ns)); }

  class Entry {
   public:
    Route route() const {
      const uint32_t word = word_.load(std::memory_order_relaxed);
      return {static_cast<TargetIndex>(word >> 16), (word & 1) != 0};
    }
    // The last tick in which it is live.
    Tick end() const { return word_.load(std::memory_order_relaxed) & 0xfffe; }

    void Set(Route route, Tick end) {
      word_.store(static_cast<uint32_t>(route.target) << 16 | end | (route.unsure ? 1 : 0),
                  std::memory_order_relaxed);
    }
    void Set(Route route) { Set(route, end()); }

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
    uint32_t fingerprint;  // Odd for TCP.
  };

  // Has twice `flows` entries or more, since a bucket can fill before the table does.
  FlowTable(size_t flows, uint64_t secret)
      : mask_(std::bit_ceil(std::max<size_t>(2 * flows / kWays, 1)) - 1),
        buckets_(mask_ + 1),
        openings_((mask_ + 1) * kWays),
        secret_(secret) {}

  Place Locate(uint64_t flow_hash, bool tcp) {
    const uint64_t keyed = Fold(flow_hash ^ secret_, kRoot2);
    const auto bits = static_cast<uint32_t>(keyed >> 32);
    return {&buckets_[keyed & mask_], tcp ? bits | 1 : (bits | 2) & ~1U};
  }

  // Returns the flow's entry, which then lasts for `timeout`. Its target is kNone for a new or
  // expired flow. Null if the flow is new and its bucket is full of live ones.
  [[gnu::always_inline]] Entry* Touch(const Place& place, Tick now, Tick timeout) {
    Bucket& bucket = *place.bucket;
    const int way = Find(bucket, place.fingerprint);
    if (way != kWays) [[likely]] {
      Entry& entry = bucket.entries[way];
      if (entry.end() != static_cast<Tick>(now + timeout)) [[unlikely]] {
        Renew(entry, IsLive(entry, now) ? entry.route() : Route(), now, timeout);
      }
      return &entry;
    }
    return Add(place, now, timeout);
  }

  // Notes a SYN's sequence number, and returns whether the entry's last SYN had it too. The numbers
  // lie apart from the buckets, as only a SYN needs them, and are cut to 16 bits.
  bool NoteSyn(const Place& place, const Entry& entry, uint32_t sequence) {
    const auto digest = static_cast<uint16_t>(sequence ^ sequence >> 16);
    const size_t index =
        (place.bucket - &buckets_[0]) * kWays + (&entry - place.bucket->entries.data());
    return std::exchange(openings_[index], digest) == digest;
  }

  // The entry of a live flow, or null. It changes nothing.
  Entry* Peek(uint64_t flow_hash, bool tcp, Tick now) {
    const Place place = Locate(flow_hash, tcp);
    for (int way = 0; way < kWays; ++way) {
      if (place.bucket->fingerprints[way].load(std::memory_order_relaxed) != place.fingerprint)
        continue;
      Entry& entry = place.bucket->entries[way];
      return IsLive(entry, now) ? &entry : nullptr;
    }
    return nullptr;
  }

  // Adds the live UDP flows in one of `parts` equal parts of the table to `counts`, which has a
  // place for every TargetIndex. Any thread may call it.
  void CountUdp(size_t part, size_t parts, Tick now, std::span<uint64_t> counts) {
    for (size_t i = (mask_ + 1) * part / parts; i < (mask_ + 1) * (part + 1) / parts; ++i) {
      for (int way = 0; way < kWays; ++way) {
        const Entry& entry = buckets_[i].entries[way];
        if ((buckets_[i].fingerprints[way].load(std::memory_order_relaxed) & 3) == 2 &&
            IsLive(entry, now))
          ++counts[static_cast<size_t>(entry.route().target)];
      }
    }
  }

  size_t size() const { return (mask_ + 1) * kWays; }

 private:
  static int Find(const Bucket& bucket, uint32_t fingerprint) {
    const auto* halves = reinterpret_cast<const __m128i*>(bucket.fingerprints.data());
    const __m128i wanted = _mm_set1_epi32(static_cast<int>(fingerprint));
    const __m128i equal =
        _mm_packs_epi32(_mm_cmpeq_epi32(halves[0], wanted), _mm_cmpeq_epi32(halves[1], wanted));
    const auto two_bits_a_way = static_cast<uint32_t>(_mm_movemask_epi8(equal));
    return std::countr_zero(two_bits_a_way | 1U << (2 * kWays)) / 2;
  }

  // An end that has passed looks like one far ahead. Another thread's clock may be one tick ahead.
  bool IsLive(const Entry& entry, Tick now) const {
    return static_cast<Tick>(entry.end() - now) <= longest_.load(std::memory_order_relaxed) + 2;
  }

  void Renew(Entry& entry, Route route, Tick now, Tick timeout) {
    if (timeout > longest_.load(std::memory_order_relaxed))
      longest_.store(timeout, std::memory_order_relaxed);
    entry.Set(route, now + timeout);
  }

  int FindFree(const Bucket& bucket, Tick now) const {
    int way = 0;
    while (way < kWays && bucket.fingerprints[way].load(std::memory_order_relaxed) != 0 &&
           IsLive(bucket.entries[way], now)) {
      ++way;
    }
    return way;
  }

  [[gnu::noinline]] Entry* Add(Place place, Tick now, Tick timeout) {
    Bucket& bucket = *place.bucket;
    const int way = FindFree(bucket, now);
    if (way == kWays) return nullptr;
    Renew(bucket.entries[way], {}, now, timeout);
    bucket.fingerprints[way].store(place.fingerprint, std::memory_order_relaxed);
    return &bucket.entries[way];
  }

  uint64_t mask_;
  HugeArray<Bucket> buckets_;
  HugeArray<uint16_t> openings_;
  uint64_t secret_;
  std::atomic<Tick> longest_ = 0;  // Of the timeouts so far.
};

// A FlowTable for each worker, in which the others may look too.
class FlowTables {
 public:
  FlowTables(size_t workers, size_t flows, uint64_t secret) {
    for (size_t i = 0; i < workers; ++i) tables_.emplace_back(flows, secret);
  }

  size_t size() const { return tables_.size(); }
  FlowTable& operator[](size_t worker) { return tables_[worker]; }

  // The youngest entry that any worker has for the flow, or null.
  FlowTable::Entry* Peek(uint64_t flow_hash, bool tcp, FlowTable::Tick now) {
    const auto left = [&](const FlowTable::Entry& entry) {
      return static_cast<FlowTable::Tick>(entry.end() - now);
    };
    FlowTable::Entry* youngest = nullptr;
    for (FlowTable& table : tables_) {
      FlowTable::Entry* entry = table.Peek(flow_hash, tcp, now);
      if (entry != nullptr && (youngest == nullptr || left(*entry) > left(*youngest)))
        youngest = entry;
    }
    return youngest;
  }

 private:
  std::deque<FlowTable> tables_;
};

}  // namespace beaver::slb
