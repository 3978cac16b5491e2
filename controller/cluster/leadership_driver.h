#pragma once

#include "controller/cluster/shared_store.h"
#include "controller/runtime/runtime.h"

namespace beaver::controller {

// Lets the fleet be served during this controller's terms only. Each term starts from nothing, as
// after a restart. Use it on the loop only.
class LeadershipDriver {
 public:
  LeadershipDriver(Runtime& runtime, Election& election, SharedStore& store);

 private:
  void Follow();
  void TakeOver(const EtcdClient::Fence& term);
  void OnTakenOver(const EtcdClient::Fence& term, const Status& status);

  Runtime& runtime_;
  Election& election_;
  SharedStore& store_;
  std::optional<SteadyClock::time_point> taking_over_since_;
  std::string term_key_;  // Empty between terms.
  Status last_failure_;
  EventLoop::Timer timer_;
};

}  // namespace beaver::controller
