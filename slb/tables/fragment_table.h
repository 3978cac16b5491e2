// Only a datagram's first fragment shows its ports. This remembers them for the others, and holds
// any that come early, so that all go where the rest of their flow goes. Nothing is reassembled,
// which IPv6 forbids on the way. It has a fixed size and belongs to one worker.
#pragma once

#include <vector>

#include "common/clock.h"
#include "slb/packet/packet.h"

struct rte_mbuf;

namespace beaver::slb {

class FragmentTable {
 public:
  static constexpr size_t kMostHeld = 512;
  static constexpr Nanos kLifetime = 2s;

  explicit FragmentTable(uint64_t secret);

  // Takes note of a first fragment, and appends those that waited for it to `released`.
  void Remember(const Packet& first, SlbTime now, std::vector<rte_mbuf*>& released);

  // Fills in a later fragment's ports and protocol, if they are known.
  bool Complete(Packet& later, SlbTime now) const;

  // There must be room: call TakeStale first.
  void Hold(const Packet& later, rte_mbuf* mbuf, SlbTime now);

  // The oldest held fragment, if its time is up or if fewer than `room` more would fit. Else null.
  rte_mbuf* TakeStale(SlbTime now, size_t room = 0);

  bool holding() const { return !held_.empty(); }

 private:
  // It forgets long before a sender's 16-bit ids come round again.
  static constexpr size_t kBuckets = 2048;

  struct Datagram {
    uint64_t key = 0;
    SlbTime expiry;
    uint32_t ports = 0;
    uint8_t protocol = 0;
  };
  struct Held {
    uint64_t key;
    SlbTime expiry;
    rte_mbuf* mbuf;
  };

  uint64_t KeyOf(const Packet& packet) const;

  uint64_t secret_;
  std::vector<std::array<Datagram, 4>> buckets_{kBuckets};
  std::vector<Held> held_;  // The oldest first.
};

}  // namespace beaver::slb
