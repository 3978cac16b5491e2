#include "ratelimit/flow_census.h"

#include <cmath>

namespace beaver::ratelimit {

FlowCensus::FlowCensus(std::vector<beaver_flow_cells*> tables) : tables_(std::move(tables)) {
  for (const beaver_flow_cells* table : tables_) {
    for (const beaver_flow_cell& cell : table->of) cells_.push_back({BEAVER_LOAD(cell.bytes)});
  }
}

double FlowCensus::Count(Nanos since_last) {
  constexpr double kMemorySeconds = 2;
  constexpr float kMostRecent = 0x1p31;  // With the next interval's, it must fit a cell.
  const auto fade = static_cast<float>(std::exp(-Seconds(since_last) / kMemorySeconds));
  float fastest = 0;
  double total = 0;
  auto cell = cells_.begin();
  for (beaver_flow_cells* table : tables_) {
    for (beaver_flow_cell& shared : table->of) {
      const uint32_t bytes = BEAVER_LOAD(shared.bytes);
      const uint32_t added = bytes - std::exchange(cell->bytes, bytes);
      cell->recent = std::min(
          (cell->recent > 1 ? cell->recent * fade : 0) + static_cast<float>(added), kMostRecent);
      const uint32_t forgotten = bytes - static_cast<uint32_t>(cell->recent);
      if (shared.forgotten != forgotten) BEAVER_STORE(shared.forgotten, forgotten);
      fastest = std::max(fastest, cell->recent);
      total += cell++->recent;
    }
  }
  typical_ = 0;
  if (fastest == 0) return 0;

  double fast_cells = 0;
  double fast_total = 0;
  for (const Cell& each : cells_) {
    if (each.recent < fastest / 8) continue;
    ++fast_cells;
    fast_total += each.recent;
  }
  typical_ = fast_total / fast_cells;
  // Flows share cells, and more so the fuller the table is.
  const auto size = static_cast<double>(cells_.size());
  const double fast_flows = -size * std::log(1 - std::min(fast_cells, size - 1) / size);
  return fast_flows * total / fast_total;
}

}  // namespace beaver::ratelimit
