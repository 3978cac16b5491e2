#pragma once

#include "beaver/v1/membership.pb.h"
#include "slb/tables/table_builder.h"

namespace beaver::slb {

// Counts each backend's live UDP flows, by reading the flow tables a part at a time. An SLB does
// not see a TCP connection end, so the backends count those.
class UdpCensus {
 public:
  void Step(const TableBuilder& builder, FlowTables& flows, SlbTime now);
  // As of the last whole pass.
  void AddTo(v1::Report& report) const {
    report.mutable_udp_flows()->insert(by_name_.begin(), by_name_.end());
  }

 private:
  size_t part_ = 0;
  std::vector<uint64_t> counts_;  // By TargetIndex. Empty if no service needs this pass.
  std::map<std::string, uint64_t> by_name_;
};

}  // namespace beaver::slb
