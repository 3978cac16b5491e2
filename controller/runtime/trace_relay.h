#pragma once

#include "controller/runtime/fleet_driver.h"

namespace beaver::controller {

// Puts the question of "beaverctl trace" to the SLBs, and brings back their answers. Use it on the
// loop only.
class TraceRelay {
 public:
  using Sink = std::function<void(const v1::Trace&)>;

  explicit TraceRelay(FleetDriver& driver) : driver_(driver) {}

  // Asks every SLB, and returns their names. Answers go to `on_answer` for as long as it lives.
  std::vector<std::string> Ask(const v1::TraceRequest& flow,
                               const std::shared_ptr<Sink>& on_answer);
  void OnAnswer(SessionId session, v1::TraceAnswer answer);

 private:
  FleetDriver& driver_;
  std::map<uint64_t, std::weak_ptr<Sink>> traces_;
  uint64_t last_trace_ = 0;
};

}  // namespace beaver::controller
