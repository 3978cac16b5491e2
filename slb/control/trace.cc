#include "slb/control/trace.h"

namespace beaver::slb {

v1::Trace TraceFlow(const v1::TraceRequest& request, const TableBuilder& builder,
                    const Tables& tables, FlowTables& flows, SlbTime now) {
  v1::Trace trace;
  trace.set_choice(v1::CHOICE_NO_SERVICE);
  const Endpoint source = Endpoint::Parse(request.source()).value_or(Endpoint());
  const Endpoint vip = Endpoint::Parse(request.destination()).value_or(Endpoint());
  const Flow flow{source.address, vip.address, uint32_t{source.port} << 16 | vip.port,
                  static_cast<uint8_t>(request.protocol())};
  const Service& service = tables.FindService(flow);
  if (service.kind == Service::Kind::kNone || service.kind == Service::Kind::kGeneve) return trace;

  const Pool& pool = *service.pool;
  const TableBuilder::Group& group = builder.groups().at(pool.group);
  std::map<TargetIndex, std::pair<std::string, std::string>> known;
  for (const auto& [address, backend] : group.backends) {
    known[backend.target] = {backend.name, address.ToString()};
  }
  trace.set_group(group.name);

  TargetIndex target = service.owner;
  trace.set_choice(v1::CHOICE_OUTBOUND_PORTS);
  if (service.kind == Service::Kind::kBalanced) {
    trace.set_hash_source(service.hash_source);
    trace.set_slot(MaglevTable::SlotOf(service.hash_source ? flow.SourceHash() : flow.Hash()));
    const Pool::Candidates candidates = pool.CandidatesFor(trace.slot());
    for (const TargetIndex owner : std::span(candidates).subspan(1)) {
      if (owner != TargetIndex::kNone) trace.add_earlier_owners(known[owner].first);
    }
    trace.set_slot_owner(known[candidates.front()].first);
    const bool tcp = request.protocol() == v1::PROTOCOL_TCP;
    const FlowTable::Entry* entry = flows.Peek(flow.Hash(), tcp, FlowTable::TickAt(now));
    const Route remembered = entry != nullptr ? entry->route() : Route();
    const bool kept = pool.Allows(remembered.target, Pool::ShareToKeep(tcp));
    target = kept ? remembered.target : candidates.front();
    trace.set_choice(kept ? v1::CHOICE_FLOW_TABLE : v1::CHOICE_HASH);
    if (service.refuses && !kept) target = TargetIndex::kNone;
  }
  if (pool.fence != v1::FENCE_STAGE_UNSPECIFIED) {
    trace.set_choice(v1::CHOICE_FENCED);
    return trace;
  }
  if (target == TargetIndex::kNone)
    trace.set_choice(service.refuses ? v1::CHOICE_REFUSED : v1::CHOICE_NO_BACKEND);
  trace.set_backend(known[target].first);
  trace.set_address(known[target].second);
  trace.set_reachable(
      tables.target(target).longest_packet != 0 &&
      std::ranges::count(builder.unreachable(), trace.address(), &IpAddress::ToString) == 0);
  return trace;
}

}  // namespace beaver::slb
