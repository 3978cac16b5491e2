#pragma once

#include "backend-xdp/datapath/datapath.h"
#include "ratelimit/driver/limit_driver.h"

namespace beaver::backend {

// Gives the group's limits on replies to the limiter and to the tc program. Use it on the loop
// only.
class ReplyLimits {
 public:
  ReplyLimits(const MemberSettings& settings, Incarnation self, Datapath& datapath);

  // Ahead of the rest of the assignment, so that no program is attached without them.
  void Follow(const v1::Assignment& assignment);
  ratelimit::LimitDriver& driver() { return driver_; }

 private:
  const std::string name_;
  LimitMaps maps_;
  std::shared_ptr<ratelimit::Meters> meters_;
  ratelimit::LimitDriver driver_;
};

}  // namespace beaver::backend
