#include "backend-xdp/recorders/kernel/traffic_counter.h"

#include <algorithm>

namespace beaver::backend {
namespace {

void AddStep(uint64_t offset, uint32_t row, const beaver_count& count, v1::TrafficSteps& steps) {
  steps.add_offsets(offset);
  steps.add_rows(row);
  steps.add_packets(count.packets);
  steps.add_bytes(count.bytes);
  steps.add_connections(count.connections);
}

}  // namespace

void TrafficCounter::Total::Add(const beaver_count& more) {
  count = {count.packets + more.packets, count.bytes + more.bytes,
           count.connections + more.connections};
}

std::optional<v1::RecordedState> TrafficCounter::Record(SnapshotId sid, bool wanted) {
  if (sid <= recorded_) return std::nullopt;
  if (first_ == SnapshotId()) first_ = sid;
  v1::RecordedState state;
  if (const Status status = AddUp({recorded_.Next(), sid}, wanted ? &state : nullptr);
      !status.ok()) {
    state.Clear();
    state.mutable_result()->set_error(Message(status));
    totals_.clear();
    since_ = sid;
  }
  state.set_first(recorded_.Next().value());
  state.set_last(sid.value());
  recorded_ = sid;
  return wanted ? std::optional(std::move(state)) : std::nullopt;
}

Status TrafficCounter::AddUp(IdRun ids, v1::RecordedState* state) {
  ASSIGN_OR_RETURN(const std::vector<CountedTraffic> traffic, datapath_.TakeCountsBelow(ids.last));
  std::vector<std::pair<const CountedTraffic*, Total*>> later;  // Not yet in the first id's state.
  bool first_differs = false;
  for (const CountedTraffic& entry : traffic) {
    if (entry.sid < since_) continue;  // Left in the map by a failure.
    Total& total = totals_[{entry.service, entry.client}];
    if (state != nullptr && entry.sid >= ids.first) {
      later.emplace_back(&entry, &total);
    } else {
      total.Add(entry.count);
      first_differs = true;
    }
  }
  if (datapath_.LostCountSince(recorded_) || totals_.size() > max_rows_) {
    return Failure(
        "its {} rows are full, so counting starts again from zero; raise max_rows or "
        "set by_client to false",
        max_rows_);
  }
  if (state == nullptr) return OkStatus();

  ListTotals(*state->mutable_result()->mutable_traffic());
  if (first_differs) AddStep(0, 0, {}, *state->mutable_steps());  // It only says so.
  std::ranges::sort(later, {}, [](const auto& step) { return step.first->sid; });
  for (const auto& [entry, total] : later) {
    AddStep(entry->sid.Next().value() - ids.first.value(), total->row, entry->count,
            *state->mutable_steps());
    total->Add(entry->count);
  }
  return OkStatus();
}

void TrafficCounter::ListTotals(v1::TrafficCounts& counts) {
  counts.set_since_sid((restarted_ ? std::max(since_, first_) : since_).value());
  for (auto& [key, total] : totals_) {
    const auto& [service, client] = key;
    total.row = counts.rows_size();
    v1::TrafficCounts::Row& row = *counts.add_rows();
    row.set_vip(service.vip.ToString());
    row.set_protocol(service.protocol);
    row.set_port(service.port);
    row.set_last_port(service.last_port);
    if (client != IpAddress()) row.set_client(client.ToString());
    row.set_packets(total.count.packets);
    row.set_bytes(total.count.bytes);
    row.set_connections(total.count.connections);
  }
}

}  // namespace beaver::backend
