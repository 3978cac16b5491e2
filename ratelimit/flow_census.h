#pragma once

#include <span>
#include <vector>

#include "ratelimit/meter.h"
#include "ratelimit/types.h"

namespace beaver::ratelimit {

// Works out how many flows at full speed a limit's traffic amounts to: all its bytes, over those of
// a typical fast flow. Flows that something else holds back count for a part.
class FlowCensus {
 public:
  explicit FlowCensus(std::vector<beaver_flow_cells*> tables);

  // It also lets the cells forget.
  double Count(Nanos since_last);
  // The recent bytes of a typical fast flow, as of the last Count.
  double typical() const { return typical_; }

 private:
  struct Cell {
    uint32_t bytes = 0;
    float recent = 0;
  };

  std::vector<beaver_flow_cells*> tables_;
  std::vector<Cell> cells_;
  double typical_ = 0;
};

}  // namespace beaver::ratelimit
