#include "slb/dataplane/admission.h"

namespace beaver::slb {
namespace {

IpAddress SourceOf(const uint8_t* ip) {
  return IpVersion(ip) == 4 ? IpAddress::FromWire({ip + ipv4::kSource, 4})
                            : IpAddress::FromWire({ip + ipv6::kSource, 16});
}

uint64_t ClientOf(const uint8_t* ip) {
  return IpVersion(ip) == 4 ? beaver_ipv4_client(LoadBig<uint32_t>(ip + ipv4::kSource))
                            : LoadBig<uint64_t>(ip + ipv6::kSource);
}

}  // namespace

void Admission::Prefetch(const LimitRules& limits, const uint8_t* ip) {
  for (const LimitRule& rule : limits.rules) {
    if (!rule.per_client) return;
    beaver_clients* clients = limits.memory.clients;
    __builtin_prefetch(&clients->of[beaver_first_way(clients, rule.meter, ClientOf(ip))], 1);
    asm volatile("");  // Or GCC takes the function for one with no effect, and drops its calls.
  }
}

[[gnu::always_inline]] inline bool Admission::IsWithin(const LimitRule& rule,
                                                       const ratelimit::MeterMemory& memory,
                                                       uint32_t amount, const Sender& sender,
                                                       bool tcp, SlbTime now) const {
  const bool may_overdraw = sender.piece == Packet::Piece::kLater;
  beaver_meter* meter = &memory.meters[rule.meter];
  beaver_purse* purse = &memory.purses[worker_]->of[rule.meter];
  const uint64_t now_ns = now.time_since_epoch().count();
  if (rule.per_client) {
    beaver_client* client = beaver_find_client(memory.clients, rule.meter, ClientOf(sender.ip));
    return beaver_admit_client(meter, client, amount, may_overdraw, now_ns);
  }
  const bool covered = beaver_is_covered(meter, purse, amount);
  if (rule.kind != v1::LIMIT_KIND_IN)
    return covered || beaver_draw(meter, purse, amount, may_overdraw, now_ns / 1000);
  beaver_flow_cell& cell = CellOf(memory.flows[worker_][rule.meter], sender.flow_hash);
  if (!covered &&
      !beaver_admit_bytes(meter, purse, &cell, amount, tcp, may_overdraw, now_ns / 1000))
    return false;
  beaver_count_flow(&cell, amount);
  return true;
}

bool Admission::Admit(const Run& packet, const Sender& sender, SlbTime now) {
  const LimitRules& limits = *packet.service->pool->limits;
  beaver_purse* purses = limits.memory.purses[worker_]->of;
  const bool tcp = packet.protocol == IPPROTO_TCP;
  const bool later = sender.piece == Packet::Piece::kLater;
  const uint64_t datagram = sender.flow_hash ^ Fold(sender.fragment_id + 1, kRoot2);
  Refusal& refusal = refusals_[datagram % refusals_.size()];
  if (later && refusal.datagram == datagram) {
    const auto rule = std::ranges::find(limits.rules, refusal.meter, &LimitRule::meter);
    if (rule != limits.rules.end())
      beaver_count_dropped(&purses[rule->meter], AmountFor(*rule, packet), tcp);
    return false;
  }
  if (sender.piece == Packet::Piece::kFirst && refusal.datagram == datagram) refusal = {};

  uint32_t charged = 0;  // A bit for each meter.
  for (const LimitRule& rule : limits.rules) {
    const uint32_t amount = AmountFor(rule, packet);
    if (amount == 0 || (!rule.exempt.empty() && rule.Exempts(SourceOf(sender.ip)))) continue;
    if (IsWithin(rule, limits.memory, amount, sender, tcp, now)) {
      beaver_count_passed(&purses[rule.meter], amount);
      charged |= 1U << rule.meter;
      continue;
    }
    beaver_count_dropped(&purses[rule.meter], amount, tcp);
    if (rule.observe) continue;
    for (const LimitRule& earlier : limits.rules) {
      if ((charged >> earlier.meter & 1) != 0)
        beaver_count_passed(&purses[earlier.meter], -int64_t{AmountFor(earlier, packet)});
    }
    if (sender.piece == Packet::Piece::kFirst) refusal = {datagram, rule.meter};
    return false;
  }
  return true;
}

}  // namespace beaver::slb
