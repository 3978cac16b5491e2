#include "slb/forwarder.h"

#include <rte_mbuf.h>

#include "common/daemon.h"

namespace beaver::slb {

// What the first pass over a burst learns about one packet.
struct Forwarder::Work {
  rte_mbuf* mbuf;
  Packet packet;
  const Pool* pool;
  SnapshotId sid;
  uint64_t hash;
  FlowTable::Place place;
};

// Works out a group's id once for a row of its packets.
class Forwarder::BurstIds {
 public:
  explicit BurstIds(SlbTime now) : now_(now) {}

  SnapshotId Of(const Pool* pool) {
    if (pool != pool_) [[unlikely]] {
      pool_ = pool;
      sid_ = pool->cell->At(now_);
    }
    return sid_;
  }

 private:
  SlbTime now_;
  const Pool* pool_ = nullptr;
  SnapshotId sid_;
};

namespace {

const Pool* FindService(const Tables& tables, const Packet& packet) {
  return tables.services.Find(
      Tables::ServiceKey(packet.destination(), packet.protocol, packet.destination_port()));
}

Sender FindSender(const Tables& tables, const Pool& pool, const Packet& packet) {
  return tables.senders.Find(Tables::SenderKey(pool.group, packet.source()));
}

bool IsGeneve(const Tables& tables, const Packet& packet) {
  return packet.destination_port() == tables.geneve_port && packet.protocol == IPPROTO_UDP;
}

}  // namespace

Forwarder::Forwarder(const ForwarderOptions& options)
    : longest_packet_(options.mtu - BEAVER_WRAP_SIZE),
      flows_(options.flows, options.flow_timeout, RandomBits()) {
  if (options.mac) {
    std::memcpy(&mac_, options.mac->data(), options.mac->size());
    std::memset(&mac_mask_, 0xff, options.mac->size());
  }
}

[[gnu::always_inline]] inline Outcome Forwarder::Classify(rte_mbuf* mbuf, const Tables& tables,
                                                          BurstIds& ids, Work& work) const {
  auto* frame = rte_pktmbuf_mtod(mbuf, uint8_t*);
  if (mbuf->nb_segs != 1 || mbuf->data_off < BEAVER_WRAP_SIZE) [[unlikely]] {
    return Outcome::kBadBuffer;
  }
  if (mbuf->data_len < kEthernetSize) [[unlikely]] {
    return Outcome::kTruncated;
  }
  if (const auto type = LoadBig<uint16_t>(frame + 12); type != kEtherTypeIpv4) [[unlikely]] {
    return type == kEtherTypeArp ? Outcome::kArp : Outcome::kNotIpv4;
  }
  uint64_t start;
  std::memcpy(&start, frame, sizeof start);
  if ((start & mac_mask_) != mac_) [[unlikely]] {
    return Outcome::kOtherMac;
  }

  const Outcome parsed =
      ParseIpv4(frame + kEthernetSize, mbuf->data_len - kEthernetSize, work.packet);
  if (parsed != Outcome::kForwarded) [[unlikely]] {
    return parsed;
  }
  work.mbuf = mbuf;
  work.pool = FindService(tables, work.packet);
  if (work.pool == nullptr) [[unlikely]] {
    return Outcome::kNoService;
  }

  work.sid = ids.Of(work.pool);
  if (IsGeneve(tables, work.packet)) [[unlikely]] {
    return Unwrap(tables, work);
  }
  // A backend's loop through the SLB is shorter than tau_min, so with no id carried it is a bypass.
  if (FindSender(tables, *work.pool, work.packet) != Sender::kOutsider) [[unlikely]] {
    work.sid = SnapshotId();
  }
  return Outcome::kForwarded;
}

// A backend has sent a packet to a VIP of its own group, wrapped, with its id.
Outcome Forwarder::Unwrap(const Tables& tables, Work& work) {
  const Packet outer = work.packet;
  const Sender sender = FindSender(tables, *work.pool, outer);
  if (sender == Sender::kOutsider) return Outcome::kGeneveFromStranger;

  uint8_t* geneve = outer.transport() + kUdpSize;
  const uint32_t available = LoadBig<uint16_t>(outer.transport() + 4) - kUdpSize;
  if (available < BEAVER_GENEVE_SIZE || LoadBig<uint32_t>(geneve) != BEAVER_GENEVE_IPV4_WORD ||
      LoadBig<uint32_t>(geneve + BEAVER_GENEVE_VNI_OFFSET) >> 8 != work.pool->group.value() ||
      LoadBig<uint32_t>(geneve + BEAVER_GENEVE_OPTION_OFFSET) != BEAVER_GENEVE_OPTION_WORD) {
    return Outcome::kBadGeneve;
  }
  const Outcome parsed =
      ParseIpv4(geneve + BEAVER_GENEVE_SIZE, available - BEAVER_GENEVE_SIZE, work.packet);
  if (parsed != Outcome::kForwarded) return parsed;
  if (work.packet.destination() != outer.destination() || IsGeneve(tables, work.packet)) {
    return Outcome::kBadGeneve;
  }
  if (FindService(tables, work.packet) == nullptr) return Outcome::kNoService;

  const SnapshotId carried(LoadBig<uint64_t>(geneve + BEAVER_GENEVE_SID_OFFSET));
  work.sid = StampForCarried(work.sid, carried, sender == Sender::kMember);
  return Outcome::kForwarded;
}

[[gnu::always_inline]] inline const Target& Forwarder::PickBackend(const Work& work,
                                                                   const Tables& tables,
                                                                   FlowTable::Seconds now) {
  TargetIndex* remembered = flows_.Touch(work.place, now);
  if (remembered != nullptr) [[likely]] {
    const Target& target = tables.targets[static_cast<size_t>(*remembered)];
    if (target.group == work.pool->group &&
        (target.takes_new_flows || !work.packet.OpensConnection())) [[likely]] {
      return target;
    }
  }
  const TargetIndex chosen = work.pool->maglev->Pick(work.hash);
  if (remembered != nullptr) {
    *remembered = chosen;
  } else {
    counters_.Add(Outcome::kFlowTableFull);
  }
  return tables.targets[static_cast<size_t>(chosen)];
}

[[gnu::always_inline]] inline Outcome Forwarder::Stamp(const Work& work,
                                                       const Target& target) const {
  if (!target.resolved) [[unlikely]] {
    return target.group == GroupId() ? Outcome::kNoBackend : Outcome::kNoNeighbor;
  }
  const Packet packet = work.packet;
  if (packet.length > longest_packet_) [[unlikely]] {
    return Outcome::kTooBig;
  }
  rte_mbuf& mbuf = *work.mbuf;
  mbuf.data_off = packet.ip - OuterHeader::kSize - static_cast<uint8_t*>(mbuf.buf_addr);
  mbuf.pkt_len = mbuf.data_len = OuterHeader::kSize + packet.length;
  target.header.Prepend(packet, work.hash, work.sid);
  return Outcome::kForwarded;
}

void Forwarder::SetAside(rte_mbuf* mbuf, Outcome outcome, Result& result) {
  counters_.Add(outcome);
  (outcome == Outcome::kArp ? result.arp : result.drop).Add(mbuf);
}

// Each pass starts the memory fetches that the next one needs.
void Forwarder::Process(std::span<rte_mbuf* const> packets, const Tables& tables, SlbTime now,
                        Result& result) {
  std::atomic_thread_fence(std::memory_order_acquire);  // No id is read ahead of the receive.
  result.arp.size = result.drop.size = 0;
  for (rte_mbuf* mbuf : packets) {
    auto* frame = rte_pktmbuf_mtod(mbuf, uint8_t*);
    __builtin_prefetch(frame, 1);
    __builtin_prefetch(frame - BEAVER_WRAP_SIZE, 1);
  }

  std::array<Work, kBurstSize> batch;
  Work* end = batch.data();
  BurstIds ids(now);
  for (rte_mbuf* mbuf : packets) {
    const Outcome outcome = Classify(mbuf, tables, ids, *end);
    if (outcome != Outcome::kForwarded) [[unlikely]] {
      SetAside(mbuf, outcome, result);
      continue;
    }
    end->hash = HashFlow(end->packet.addresses, end->packet.ports, end->packet.protocol);
    end->place = flows_.Locate(end->hash);
    ++end;
  }

  const auto second = static_cast<FlowTable::Seconds>(now.time_since_epoch() / 1s);
  size_t sending = 0;
  for (const Work* work = batch.data(); work != end; ++work) {
    const Outcome outcome = Stamp(*work, PickBackend(*work, tables, second));
    if (outcome == Outcome::kForwarded) [[likely]] {
      result.send.packets[sending++] = work->mbuf;
    } else {
      SetAside(work->mbuf, outcome, result);
    }
  }
  result.send.size = sending;
  counters_.Add(Outcome::kForwarded, sending);
}

}  // namespace beaver::slb
