// The packet path. It allocates no memory, takes no lock, and copies a payload only to fragment it.
//
// forwarder.cc has the path of plain TCP and UDP, and forwarder_rare.cc that of all other packets.
// forwarder_limits.cc has the stage that only a group with limits needs.
#pragma once

#include <optional>
#include <span>

#include "common/counters.h"
#include "slb/dataplane/admission.h"
#include "slb/dataplane/token_bucket.h"
#include "slb/tables/fragment_table.h"
#include "slb/tables/index_pool.h"
#include "slb/tables/tables.h"

struct rte_mempool;

namespace beaver::slb {

inline constexpr uint16_t kBurstSize = 32;

template <size_t kCapacity>
struct PacketList {
  void Add(rte_mbuf* packet) { packets[size++] = packet; }
  std::span<rte_mbuf*> span() { return {packets.data(), size}; }

  size_t size = 0;
  std::array<rte_mbuf*, kCapacity> packets;
};

// The checksums that the port fills in.
struct ChecksumOffloads {
  bool ipv4 = false;
  bool udp = false;
};

struct ForwarderOptions {
  bool any_mac = false;  // If not, frames for another MAC address than the SLB's are dropped.
  size_t flows = size_t{1} << 20;
  Nanos flow_timeout = 15min;
  Nanos udp_flow_timeout = 30s;
  uint32_t icmp_rate = 1000;  // A second: for ICMP errors, and as many for ping.
  ChecksumOffloads offloads;
  rte_mempool* buffers = nullptr;  // For the fragments that it makes.
};

// Of IP packets, before wrapping.
struct Traffic {
  void Add(uint32_t length) {
    packets.Add(1);
    bytes.Add(length);
  }

  Counter packets;
  Counter bytes;
};

// Takes bursts of packets through the stages. It belongs to one worker.
class Forwarder {
 public:
  static constexpr size_t kMostPieces = 32;  // That one packet is split into.
  static constexpr size_t kMostAtOnce = kBurstSize + FragmentTable::kMostHeld;

  // A packet ends in one of these, perhaps with a later burst if it is an early fragment.
  struct Result {
    PacketList<kMostAtOnce * kMostPieces> send;
    PacketList<kBurstSize> neighbor;  // ARP and neighbour discovery.
    PacketList<kMostAtOnce> drop;
  };

  // `flows` has a table for each worker, and this one uses that of `worker`.
  Forwarder(const ForwarderOptions& options, FlowTables& flows, size_t worker);

  // `now` must be read after the burst was received, and each group's id is read during the call.
  // The snapshot protocol depends on that: a packet that arrives after a switch gets no earlier id.
  // The result lasts until the next call.
  Result& Process(std::span<rte_mbuf* const> packets, const Tables& tables, SlbTime now);

  // Whether a call to Process, if need be with no packets, is due at some later time.
  bool holding() const { return fragments_.holding(); }

  // Any thread may read these.
  Counters<Outcome>& counters() { return counters_; }
  const Counters<Outcome>& counters() const { return counters_; }
  const Traffic& traffic(TargetIndex index) const { return by_target_[static_cast<size_t>(index)]; }
  const Traffic& traffic(VipIndex index) const { return by_vip_[static_cast<size_t>(index)]; }
  uint64_t probe_answers(TargetIndex index) const {
    return probe_answers_[static_cast<size_t>(index)].value();
  }

 private:
  // A packet that has a service.
  struct Work {
    rte_mbuf* mbuf;
    uint8_t* ip;
    const Service* service;
    SnapshotId sid;
    uint64_t hash;
    FlowTable::Place place;
    uint32_t slot;  // In the Maglev table.
    uint16_t length;
    uint16_t transport;  // Where the TCP or UDP header starts in `ip`. Zero if it has none.
    Route route;
    bool tcp;
    bool opens_connection;
  };
  class PlainReader;
  class RarePacket;

  // Returns a bit for each packet that is left to be admitted singly.
  uint32_t AdmitRuns(std::span<const Work> works);
  void AdmitAndPick(std::span<Work> works, uint32_t unchecked, SlbTime now);
  bool Admit(const Work& work, uint8_t protocol, uint16_t port, const Admission::Sender& sender,
             SlbTime now);
  FlowTable::Tick TimeoutOf(const Work& work) const;
  static TargetIndex QuicTargetOf(const Work& work);
  Route PickBackend(const Work& work, FlowTable::Tick now);
  void Wrap(const Work& work, const Tables& tables, Route route);
  void ProcessRare(rte_mbuf* mbuf, const Tables& tables, SlbTime now);
  // For a plain packet that cannot go to its backend as it is.
  void ProcessMisfit(const Work& work, Route route, const Tables& tables, SlbTime now);
  void ProcessHeld(const Tables& tables, SlbTime now);
  void SetAside(rte_mbuf* mbuf, Outcome outcome);

  const ForwarderOptions options_;
  FlowTables& all_flows_;
  FlowTable& flows_;
  const FlowTable::Tick tcp_timeout_ = FlowTable::TicksIn(options_.flow_timeout);
  const FlowTable::Tick udp_timeout_ = FlowTable::TicksIn(options_.udp_flow_timeout);
  Admission admission_;
  FragmentTable fragments_;
  std::vector<rte_mbuf*> released_;  // Fragments whose first has come.
  TokenBucket icmp_error_limit_;
  TokenBucket ping_limit_;
  Counters<Outcome> counters_;
  std::vector<Traffic> by_target_{IndexPool<TargetIndex>::kSize};
  std::vector<Traffic> by_vip_{IndexPool<VipIndex>::kSize};
  std::vector<Counter> probe_answers_{IndexPool<TargetIndex>::kSize};
  Result result_;
};

}  // namespace beaver::slb
