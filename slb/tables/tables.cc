#include "slb/tables/tables.h"

#include "slb/packet/quic.h"

namespace beaver::slb {

HostKey Tables::KeyOf(const IpAddress& address) const {
  if (address.is_v4()) return HostKey{address.v4()};
  return KeyOfIpv6(address.bytes().data(), Flow::Digest(address));
}

const Service& Tables::FindService(const Flow& flow) const {
  return FindService(ServiceKey(KeyOf(flow.destination), flow.protocol, flow.destination_port()));
}

const Service& Tables::FindRange(uint64_t key) const {
  static constexpr Service kNone;
  const auto range = std::ranges::lower_bound(ranges, key, {}, &Range::last_key);
  return range != ranges.end() && range->first_key <= key ? range->service : kNone;
}

const Pool* Tables::FindPool(GroupId group) const {
  const auto pool = std::ranges::lower_bound(pools, group, {}, &Pool::group);
  return pool != pools.end() && pool->group == group ? &*pool : nullptr;
}

Pool::Candidates Pool::CandidatesFor(uint32_t slot) const {
  Candidates candidates{OwnerOf(slot)};
  if (!history) return candidates;
  size_t count = candidates[0] == TargetIndex::kNone ? 0 : 1;
  for (const TargetIndex owner : (*history)[slot]) {
    if (Allows(owner, Share::kConnections)) candidates[count++] = owner;
  }
  return candidates;
}

// A client makes up the id in its first packets, which have a long header. So by chance, those may
// name a backend that takes no new flows.
TargetIndex Pool::ByQuicId(std::span<const uint8_t> payload) const {
  const std::optional<QuicRoute> route = QuicRoute::Parse(payload, quic_id_size);
  if (!route) return TargetIndex::kNone;
  const auto found =
      std::ranges::lower_bound(quic_ids, std::pair(route->server, TargetIndex::kNone));
  const bool named =
      found != quic_ids.end() && found->first == route->server &&
      Allows(found->second, route->long_header ? Share::kOldAndNew : Share::kConnections);
  return named ? found->second : TargetIndex::kNone;
}

}  // namespace beaver::slb
