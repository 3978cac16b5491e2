// The part of Forwarder that admits packets, before they have a backend or an entry in the flow
// table.

#include "slb/dataplane/forwarder_stages.h"

namespace beaver::slb {
namespace {

uint16_t PortAt(const uint8_t* transport) { return LoadBig<uint32_t>(transport); }

}  // namespace

uint32_t Forwarder::AdmitRuns(std::span<const Work> works) {
  static_assert(kBurstSize <= 32);
  uint32_t unchecked = 0;
  for (size_t first = 0, end = 0; first < works.size(); first = end) {
    const Work& head = works[first];
    end = first + 1;
    if (head.service == nullptr || !head.service->pool->limits) continue;
    uint32_t bytes = head.length;
    uint32_t syns = head.opens_connection ? 1 : 0;
    for (; end < works.size() && works[end].service == head.service &&
           (!head.service->ranged ||
            PortAt(works[end].ip + works[end].transport) == PortAt(head.ip + head.transport));
         ++end) {
      bytes += works[end].length;
      syns += works[end].opens_connection ? 1 : 0;
    }
    const std::span run = works.subspan(first, end - first);
    const auto count = static_cast<uint32_t>(run.size());
    const auto count_flows = [&](beaver_flow_cells& cells) {
      for (const Work& work : run)
        beaver_count_flow(&Admission::CellOf(cells, work.hash), work.length);
    };
    if (!admission_.AdmitRun(
            {head.service, head.tcp ? uint8_t{IPPROTO_TCP} : uint8_t{IPPROTO_UDP},
             PortAt(head.ip + head.transport), count, bytes, head.tcp ? syns : count},
            count_flows)) {
      unchecked |= UINT32_MAX >> (32 - count) << first;
      for (const Work& work : run) Admission::Prefetch(*head.service->pool->limits, work.ip);
    }
  }
  return unchecked;
}

// In one pass, so that a new UDP flow has its entry before its second packet is looked at.
void Forwarder::AdmitAndPick(std::span<Work> works, uint32_t unchecked, SlbTime now) {
  const FlowTable::Tick tick = FlowTable::TickAt(now);
  for (size_t i = 0; i < works.size(); ++i) {
    Work& work = works[i];
    if (work.service == nullptr) continue;
    if ((unchecked >> i & 1) != 0 &&
        !Admit(work, work.tcp ? IPPROTO_TCP : IPPROTO_UDP, PortAt(work.ip + work.transport),
               {work.ip, work.hash}, now)) {
      SetAside(work.mbuf, Outcome::kOverLimit);
      work = {};
      continue;
    }
    work.route = PickBackend(work, tick);
  }
}

bool Forwarder::Admit(const Work& work, uint8_t protocol, uint16_t port,
                      const Admission::Sender& sender, SlbTime now) {
  const bool may_start_flow = protocol == IPPROTO_UDP && work.transport != 0 &&
                              work.service->kind == Service::Kind::kBalanced;
  const bool opens = may_start_flow && work.service->pool->limits->counts_connections
                         ? all_flows_.Peek(work.hash, false, FlowTable::TickAt(now)) == nullptr
                         : work.opens_connection;
  return admission_.Admit({work.service, protocol, port, 1, work.length, opens ? 1U : 0U}, sender,
                          now);
}

}  // namespace beaver::slb
