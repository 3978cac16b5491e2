// The packet path. It allocates nothing, takes no lock, and never copies a payload.
#pragma once

#include <array>
#include <optional>
#include <span>

#include "common/counters.h"
#include "slb/flow_table.h"
#include "slb/outcome.h"
#include "slb/tables.h"

struct rte_mbuf;

namespace beaver::slb {

inline constexpr uint16_t kBurstSize = 32;

struct Burst {
  void Add(rte_mbuf* packet) { packets[size++] = packet; }

  std::array<rte_mbuf*, kBurstSize> packets;
  size_t size = 0;
};

struct ForwarderOptions {
  std::optional<MacAddress> mac;  // If set, frames for any other MAC address are dropped.
  uint16_t mtu = 1500;
  size_t flows = size_t{1} << 20;
  FlowTable::Seconds flow_timeout = 900;
};

// Belongs to one worker.
class Forwarder {
 public:
  // Every packet of a burst ends in one of these.
  struct Result {
    Burst send;
    Burst arp;
    Burst drop;
  };

  explicit Forwarder(const ForwarderOptions& options);

  // `now` must be read after the burst was received, and each group's id is read during the call.
  // The snapshot protocol depends on that: a packet that arrives after a switch gets no earlier id.
  void Process(std::span<rte_mbuf* const> packets, const Tables& tables, SlbTime now,
               Result& result);

  Counters<Outcome>& counters() { return counters_; }
  const Counters<Outcome>& counters() const { return counters_; }

 private:
  struct Work;
  class BurstIds;

  Outcome Classify(rte_mbuf* mbuf, const Tables& tables, BurstIds& ids, Work& work) const;
  static Outcome Unwrap(const Tables& tables, Work& work);
  const Target& PickBackend(const Work& work, const Tables& tables, FlowTable::Seconds now);
  Outcome Stamp(const Work& work, const Target& target) const;
  void SetAside(rte_mbuf* mbuf, Outcome outcome, Result& result);

  uint64_t mac_ = 0;  // The first eight bytes of a frame for us, under mac_mask_.
  uint64_t mac_mask_ = 0;
  uint32_t longest_packet_;
  FlowTable flows_;
  Counters<Outcome> counters_;
};

}  // namespace beaver::slb
