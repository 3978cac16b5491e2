#pragma once

#include "controller/cluster/shared_store.h"
#include "controller/runtime/configuration.h"
#include "controller/runtime/fleet_driver.h"

namespace beaver::controller {

// Lets the driver serve during this controller's terms only. Each term starts from nothing, as
// after a restart. Use it on the loop only.
class LeadershipDriver {
 public:
  LeadershipDriver(EventLoop& loop, Election& election, SharedStore& store,
                   Configuration& configuration, FleetDriver& driver);

 private:
  void Follow();
  Status TakeOver(const EtcdClient::Fence& term);

  Election& election_;
  SharedStore& store_;
  Configuration& configuration_;
  FleetDriver& driver_;
  std::string term_key_;  // Empty between terms.
  Status last_failure_;
  EventLoop::Timer timer_;
};

}  // namespace beaver::controller
