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
  explicit FlowCensus(std::vector<const beaver_flow_cells*> tables);

  double Count(Nanos since_last);

 private:
  struct Cell {
    uint32_t bytes = 0;
    float recent = 0;
  };

  std::vector<const beaver_flow_cells*> tables_;
  std::vector<Cell> cells_;
};

}  // namespace beaver::ratelimit
