#include "slb/tables/fragment_table.h"

#include <algorithm>

namespace beaver::slb {

FragmentTable::FragmentTable(uint64_t secret) : secret_(secret) { held_.reserve(kMostHeld); }

uint64_t FragmentTable::KeyOf(const Packet& packet) const {
  const Flow datagram{packet.flow.source, packet.flow.destination, packet.fragment_id};
  return Fold(datagram.Hash() ^ secret_, kRoot5);
}

void FragmentTable::Remember(const Packet& first, SlbTime now, std::vector<rte_mbuf*>& released) {
  const uint64_t key = KeyOf(first);
  auto& bucket = buckets_[key % kBuckets];
  auto* entry = std::ranges::find(bucket, key, &Datagram::key);
  if (entry == bucket.end()) entry = std::ranges::min_element(bucket, {}, &Datagram::expiry);
  *entry = {key, now + kLifetime, first.flow.ports, first.flow.protocol};
  std::erase_if(held_, [&](const Held& held) {
    if (held.key == key) released.push_back(held.mbuf);
    return held.key == key;
  });
}

bool FragmentTable::Complete(Packet& later, SlbTime now) const {
  const uint64_t key = KeyOf(later);
  const auto& bucket = buckets_[key % kBuckets];
  const auto* entry = std::ranges::find(bucket, key, &Datagram::key);
  if (entry == bucket.end() || entry->expiry <= now) return false;
  later.flow.ports = entry->ports;
  later.flow.protocol = entry->protocol;
  return true;
}

void FragmentTable::Hold(const Packet& later, rte_mbuf* mbuf, SlbTime now) {
  held_.push_back({KeyOf(later), now + kLifetime, mbuf});
}

rte_mbuf* FragmentTable::TakeStale(SlbTime now, size_t room) {
  if (held_.empty() || (held_.front().expiry > now && held_.size() + room <= kMostHeld)) {
    return nullptr;
  }
  rte_mbuf* oldest = held_.front().mbuf;
  held_.erase(held_.begin());
  return oldest;
}

}  // namespace beaver::slb
