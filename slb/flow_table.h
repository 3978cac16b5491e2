// Remembers which backend each flow went to, so that it stays there when the pool changes.
//
// The table has a fixed size and belongs to one worker. It keeps a 32-bit keyed fingerprint of a
// flow rather than its 5-tuple: 8 bytes a flow, whatever the address family. About one new flow in
// 2^29 therefore shares an entry with another, so callers check that the target suits the packet.
#pragma once

#include <emmintrin.h>

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>
#include <vector>

#include "slb/flow_hash.h"
#include "slb/maglev.h"

namespace beaver::slb {

class FlowTable {
 public:
  using Seconds = uint16_t;  // Wraps; only differences count.

  static constexpr int kWays = 8;

  struct alignas(64) Bucket {
    std::array<uint32_t, kWays> fingerprints{};  // Zero in an entry that was never used.
    std::array<TargetIndex, kWays> targets{};
    std::array<Seconds, kWays> last_seen{};
  };

  // Where a flow would be. Taking it starts to fetch the bucket.
  struct Place {
    Bucket* bucket;
    uint32_t fingerprint;
  };

  // Has twice `flows` entries or more, since a bucket can fill before the table does.
  FlowTable(size_t flows, Seconds timeout, uint64_t secret)
      : buckets_(std::bit_ceil(std::max<size_t>(2 * flows / kWays, 1))),
        mask_(buckets_.size() - 1),
        secret_(secret),
        timeout_(timeout) {}

  Place Locate(uint64_t flow_hash) {
    const uint64_t keyed = Fold(flow_hash ^ secret_, kRoot2);
    Bucket* bucket = &buckets_[keyed & mask_];
    __builtin_prefetch(bucket, 1);
    return {bucket, std::max<uint32_t>(keyed >> 32, 1)};
  }

  // Returns the flow's target, which the caller may change, and marks the flow as seen. It is
  // kNone for a new or expired flow. Null if the flow is new and its bucket is full of live ones.
  TargetIndex* Touch(const Place& place, Seconds now) const {
    Bucket& bucket = *place.bucket;
    int way = Find(bucket, place.fingerprint);
    if (way == kWays || Expired(bucket, way, now)) [[unlikely]] {
      if (way == kWays) way = FindFree(bucket, now);
      if (way == kWays) return nullptr;
      bucket.fingerprints[way] = place.fingerprint;
      bucket.targets[way] = TargetIndex::kNone;
    }
    bucket.last_seen[way] = now;
    return &bucket.targets[way];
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

  bool Expired(const Bucket& bucket, int way, Seconds now) const {
    return static_cast<Seconds>(now - bucket.last_seen[way]) > timeout_;
  }

  int FindFree(const Bucket& bucket, Seconds now) const {
    int way = 0;
    while (way < kWays && bucket.fingerprints[way] != 0 && !Expired(bucket, way, now)) ++way;
    return way;
  }

  std::vector<Bucket> buckets_;
  uint64_t mask_;
  uint64_t secret_;
  Seconds timeout_;
};

}  // namespace beaver::slb
