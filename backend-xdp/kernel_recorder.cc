#include "backend-xdp/kernel_recorder.h"

#include <algorithm>

namespace beaver::backend {

std::vector<KernelRecorder::State> KernelRecorder::Record(SnapshotId sid, bool wanted) {
  if (sid <= recorded_) return {};
  const IdRun ids{recorded_.Next(), sid};
  std::vector<State> states;
  if (const Status status = AddUp(ids, wanted, states); !status.ok()) {
    if (wanted) states = {{ids, status}};
    totals_.clear();
    since_ = sid;
  }
  recorded_ = sid;
  return states;
}

Status KernelRecorder::AddUp(IdRun ids, bool wanted, std::vector<State>& states) {
  ASSIGN_OR_RETURN(std::vector<CountedTraffic> traffic, datapath_.TakeCountsBelow(ids.last));
  std::ranges::sort(traffic, {}, &CountedTraffic::sid);
  for (const CountedTraffic& entry : traffic) {
    if (entry.sid < since_) continue;  // Left in the map by a failure.
    if (wanted && entry.sid >= ids.first) {
      states.push_back({{ids.first, entry.sid}, Totals()});
      ids.first = entry.sid.Next();
    }
    beaver_count& total = totals_[{entry.service, entry.client}];
    total.packets += entry.count.packets;
    total.bytes += entry.count.bytes;
    total.connections += entry.count.connections;
  }
  if (datapath_.LostCountSince(recorded_) || totals_.size() > max_rows_) {
    return Failure(
        "its {} rows are full, so counting starts again from zero; raise max_rows or "
        "set by_client to false",
        max_rows_);
  }
  if (wanted) states.push_back({ids, Totals()});
  return OkStatus();
}

v1::TrafficCounts KernelRecorder::Totals() const {
  v1::TrafficCounts counts;
  counts.set_since_sid(since_.value());
  for (const auto& [key, total] : totals_) {
    const auto& [service, client] = key;
    v1::TrafficCounts::Row& row = *counts.add_rows();
    row.set_vip(service.vip.ToString());
    row.set_protocol(service.protocol);
    row.set_port(service.port);
    row.set_last_port(service.last_port);
    if (client != IpAddress()) row.set_client(client.ToString());
    row.set_packets(total.packets);
    row.set_bytes(total.bytes);
    row.set_connections(total.connections);
  }
  return counts;
}

}  // namespace beaver::backend
