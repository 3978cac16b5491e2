#include "slb/control/udp_census.h"

namespace beaver::slb {
namespace {

bool HasUdpService(const TableBuilder& builder) {
  for (const auto& [id, group] : builder.groups()) {
    for (const PoolPlan& pool : group.pools) {
      for (const auto& [vip, service] : pool.services()) {
        if (service.protocol() == v1::PROTOCOL_UDP) return true;
      }
    }
  }
  return false;
}

}  // namespace

void UdpCensus::Step(const TableBuilder& builder, FlowTables& flows, SlbTime now) {
  constexpr size_t kFewestParts = 40;
  constexpr size_t kMostEntriesInStep = 1 << 19;
  const size_t parts = std::max(kFewestParts, flows.size() * flows[0].size() / kMostEntriesInStep);
  if (part_ == 0) counts_.assign(HasUdpService(builder) ? IndexPool<TargetIndex>::kSize : 0, 0);
  for (size_t worker = 0; worker < flows.size() && !counts_.empty(); ++worker)
    flows[worker].CountUdp(part_, parts, FlowTable::TickAt(now), counts_);
  if (++part_ < parts) return;
  part_ = 0;
  by_name_.clear();
  if (counts_.empty()) return;
  for (const auto& [id, group] : builder.groups()) {
    for (const auto& [address, backend] : group.backends) {
      const uint64_t count = counts_[static_cast<size_t>(backend.target)];
      if (count != 0) by_name_[backend.name] = count;
    }
  }
}

}  // namespace beaver::slb
