#pragma once

#include <array>

#include "slb/packet/packet.h"
#include "slb/tables/limit_rules.h"

namespace beaver::slb {

// One worker's enforcement of the limits.
class Admission {
 public:
  // Some packets for one port of one service.
  struct Run {
    const Service* service;
    uint8_t protocol;
    uint16_t port;
    uint32_t packets;
    uint32_t bytes;
    uint32_t connections;  // For UDP in AdmitRun, as many as may be.
  };
  // What else is needed of a single one.
  struct Sender {
    const uint8_t* ip;
    uint64_t flow_hash;
    Packet::Piece piece = Packet::Piece::kWhole;
    uint32_t fragment_id = 0;
  };

  explicit Admission(size_t worker) : worker_(worker) {}

  // Starts to fetch what Admit will need for this packet.
  static void Prefetch(const LimitRules& limits, const uint8_t* ip);
  bool Admit(const Run& packet, const Sender& sender, SlbTime now);

  // Passes all of a run if that takes no more than the worker has drawn already, and otherwise
  // leaves it to Admit. For each limit on bandwidth it calls `count_flows(cells)`.
  template <typename CountFlows>
  bool AdmitRun(const Run& run, CountFlows count_flows) {
    const LimitRules& limits = *run.service->pool->limits;
    beaver_purse* purses = limits.memory.purses[worker_]->of;
    for (const LimitRule& rule : limits.rules) {
      const uint32_t amount = AmountFor(rule, run);
      if (amount == 0) continue;
      if (rule.per_client || !rule.exempt.empty() ||
          !beaver_is_covered(&limits.memory.meters[rule.meter], &purses[rule.meter], amount) ||
          (rule.kind == v1::LIMIT_KIND_CONNECTIONS && run.protocol != IPPROTO_TCP)) {
        return false;
      }
    }
    for (const LimitRule& rule : limits.rules) {
      const uint32_t amount = AmountFor(rule, run);
      beaver_count_passed(&purses[rule.meter], amount);
      if (amount != 0 && rule.kind == v1::LIMIT_KIND_IN)
        count_flows(limits.memory.flows[worker_][rule.meter]);
    }
    return true;
  }

  static beaver_flow_cell& CellOf(beaver_flow_cells& cells, uint64_t flow_hash) {
    return cells.of[(flow_hash >> 16) % BEAVER_FLOW_CELLS];
  }

 private:
  // Of a datagram's first fragment. The rest of it is of no use.
  struct Refusal {
    uint64_t datagram;
    uint8_t meter;
  };

  static uint32_t AmountFor(const LimitRule& rule, const Run& run) {
    if (!rule.Covers(run.service->vip, run.protocol, run.port)) return 0;
    if (rule.kind == v1::LIMIT_KIND_PACKETS) return run.packets;
    return rule.kind == v1::LIMIT_KIND_IN ? run.bytes : run.connections;
  }

  bool IsWithin(const LimitRule& rule, const ratelimit::MeterMemory& memory, uint32_t amount,
                const Sender& sender, bool tcp, SlbTime now) const;

  const size_t worker_;
  std::array<Refusal, 256> refusals_{};
};

}  // namespace beaver::slb
