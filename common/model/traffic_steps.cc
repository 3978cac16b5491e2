#include "common/model/traffic_steps.h"

#include <algorithm>

namespace beaver {

bool StepsAreSound(const v1::TrafficCounts& base, const v1::TrafficSteps& steps) {
  const int count = steps.offsets_size();
  return steps.rows_size() == count && steps.packets_size() == count &&
         steps.bytes_size() == count && steps.connections_size() == count &&
         std::ranges::is_sorted(steps.offsets()) &&
         std::ranges::all_of(steps.rows(), [&](uint32_t row) {
           return row < static_cast<uint32_t>(base.rows_size());
         });
}

v1::TrafficCounts TrafficAt(v1::TrafficCounts base, const v1::TrafficSteps& steps,
                            uint64_t offset) {
  auto& rows = *base.mutable_rows();
  for (int i = 0; i < steps.offsets_size() && steps.offsets(i) <= offset; ++i) {
    v1::TrafficCounts::Row& row = rows[static_cast<int>(steps.rows(i))];
    row.set_packets(row.packets() + steps.packets(i));
    row.set_bytes(row.bytes() + steps.bytes(i));
    row.set_connections(row.connections() + steps.connections(i));
  }
  rows.erase(
      std::remove_if(rows.begin(), rows.end(), [](const auto& row) { return row.packets() == 0; }),
      rows.end());
  return base;
}

std::vector<v1::RecordedState> WithoutSteps(const v1::RecordedState& state) {
  if (state.steps().offsets().empty()) return {state};
  std::vector<uint64_t> starts = {0};
  std::ranges::copy(state.steps().offsets(), std::back_inserter(starts));
  starts.erase(std::unique(starts.begin(), starts.end()), starts.end());
  std::vector<v1::RecordedState> states(starts.size());
  for (size_t i = 0; i < starts.size(); ++i) {
    states[i].set_group(state.group());
    states[i].set_first(state.first() + starts[i]);
    states[i].set_last(i + 1 < starts.size() ? state.first() + starts[i + 1] - 1 : state.last());
    states[i].mutable_result()->set_name(state.result().name());
    *states[i].mutable_result()->mutable_traffic() =
        TrafficAt(state.result().traffic(), state.steps(), starts[i]);
  }
  return states;
}

}  // namespace beaver
