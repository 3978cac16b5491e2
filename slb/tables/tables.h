// Everything that workers look up. One Tables never changes: a new one replaces it, by RCU.
#pragma once

#include <memory>

#include "beaver/v1/services.pb.h"
#include "slb/packet/outer_header.h"
#include "slb/snapshot/sid_cell.h"
#include "slb/tables/flow_table.h"
#include "slb/tables/slot_history.h"
#include "slb/tables/sparse_map.h"

namespace beaver::slb {

// The SLB's own place on the data network.
struct Identity {
  // The one of the same family as `other`.
  std::optional<IpAddress> AddressFor(const IpAddress& other) const {
    const auto found = std::ranges::find(addresses, other.is_v4(), &IpAddress::is_v4);
    return found == addresses.end() ? std::nullopt : std::optional(*found);
  }

  MacAddress mac{};
  std::vector<IpAddress> addresses;
  uint16_t vlan = 0;
  uint16_t mtu = 1500;
};

struct LimitRules;

// The backends of some of a group's services.
struct Pool {
  // Which flows a backend may have. Each includes those before it.
  enum class Share : uint8_t { kNone, kConnections, kOld, kOldAndNew };

  // What a backend needs for a packet that is no SYN to stay with it.
  static Share ShareToKeep(bool tcp) { return tcp ? Share::kConnections : Share::kOld; }

  TargetIndex OwnerOf(uint32_t slot) const { return maglev ? maglev->slots()[slot] : only; }

  bool Allows(TargetIndex target, Share least) const {
    const size_t place = static_cast<size_t>(target) - first_target;
    return place < shares.size() && shares[place] >= least;
  }

  // The backend that a UDP payload's connection id names, if it may have the packet. Or kNone.
  TargetIndex ByQuicId(std::span<const uint8_t> payload) const;

  // The backends that may have a TCP connection whose hash is `slot`: the slot's owner, and then
  // its earlier owners that are still in the pool. Padded with kNone.
  using Candidates = std::array<TargetIndex, std::tuple_size_v<SlotHistory::Owners> + 1>;
  Candidates CandidatesFor(uint32_t slot) const;

  // For a flow that has no backend yet. `midway` is for TCP other than a SYN.
  Route ByHash(uint32_t slot, bool midway) const {
    if (!midway || !history) return {OwnerOf(slot)};
    const Candidates candidates = CandidatesFor(slot);
    return {candidates[0], candidates[1] != TargetIndex::kNone};
  }

  GroupId group;
  std::shared_ptr<const SidCell> cell;         // It outlives any one Tables.
  std::shared_ptr<const MaglevTable> maglev;   // Null if the pool has one backend.
  std::shared_ptr<const SlotHistory> history;  // Null until the pool has changed.
  TargetIndex only = TargetIndex::kNone;       // In place of `maglev`.
  v1::FenceStage fence = v1::FENCE_STAGE_UNSPECIFIED;
  size_t first_target = 0;
  std::vector<Share> shares;  // By TargetIndex, from `first_target` on.
  std::vector<std::pair<uint64_t, TargetIndex>> quic_ids;  // In order.
  size_t quic_id_size = 0;
  std::shared_ptr<const LimitRules> limits;  // The group's. Null if it has none.
};

// A VIP's place among the traffic counters. It lasts as long as the VIP stays configured.
enum class VipIndex : uint16_t {};

// What a packet's destination address, protocol and port lead to.
struct Service {
  enum class Kind : uint8_t { kNone, kBalanced, kOutbound, kGeneve };

  const Pool* pool = nullptr;
  Kind kind = Kind::kNone;
  bool hash_source : 1 = false;
  bool quic : 1 = false;
  bool refuses : 1 = false;  // It is down, and says so to new flows.
  bool ranged : 1 = false;   // It has more than one port.
  VipIndex vip{};
  TargetIndex owner = TargetIndex::kNone;  // Of outbound ports.
  FlowTable::Tick timeout = 0;             // Zero for the SLB's own.
};

// A backend, as a destination.
struct alignas(64) Target {
  OuterHeader header;
  uint16_t longest_packet = 0;  // Zero until the next hop is known.
};

// What a packet's source address is to the group that it is for.
struct Sender {
  TargetIndex backend = TargetIndex::kNone;  // kNone for an outsider.
  bool member = false;
};

// An address in 33 bits: an IPv4 one as it is, or a configured IPv6 one by a number. Zero for any
// other.
enum class HostKey : uint64_t {};

struct Tables {
  struct Alias {
    IpAddress::Bytes address{};
    HostKey key{};
  };
  struct Range {
    uint64_t first_key;
    uint64_t last_key;
    Service service;
  };

  static uint64_t ServiceKey(HostKey vip, uint8_t protocol, uint16_t port) {
    return static_cast<uint64_t>(vip) << 24 | uint64_t{protocol} << 16 | port;
  }
  static uint64_t SenderKey(GroupId group, HostKey address) {
    return uint64_t{group.value()} << 33 | static_cast<uint64_t>(address);
  }

  Tables() = default;
  Tables(const Tables&) = delete;
  Tables& operator=(const Tables&) = delete;

  HostKey KeyOfIpv6(const uint8_t* address, uint64_t digest) const {
    const Alias& alias = aliases.Find(digest);
    return std::memcmp(alias.address.data(), address, 16) == 0 ? alias.key : HostKey();
  }
  HostKey KeyOf(const IpAddress& address) const;

  // Its kind is kNone if there is none.
  const Service& FindService(uint64_t key) const {
    const Service& exact = services.Find(key);
    return exact.kind != Service::Kind::kNone ? exact : FindRange(key);
  }
  const Service& FindService(const Flow& flow) const;
  const Service& FindRange(uint64_t key) const;

  Sender FindSender(GroupId group, HostKey address) const {
    if (address < lowest_sender || address > highest_sender) return {};
    return senders.Find(SenderKey(group, address));
  }
  // The one for the services that name no backends.
  const Pool* FindPool(GroupId group) const;
  const Target& target(TargetIndex index) const { return targets[static_cast<size_t>(index)]; }

  Identity self;
  uint16_t geneve_port = 0;
  bool has_limits = false;
  std::vector<Pool> pools;      // By group, and each group's own first.
  SparseMap<Service> services;  // Each VIP also has entries for ICMP and for the Geneve port.
  std::vector<Range> ranges;    // In order.
  SparseMap<Sender> senders;
  HostKey lowest_sender{UINT64_MAX};  // Most clients lie outside these, and need no look-up.
  HostKey highest_sender{};
  SparseMap<Alias> aliases;  // By DigestIpv6.
  // By TargetIndex. It never shrinks, so the index in any old flow entry is in range.
  std::vector<Target> targets{1};
};

}  // namespace beaver::slb
