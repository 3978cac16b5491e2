#pragma once

#include "controller/runtime/fleet_driver.h"
#include "controller/runtime/subscription.h"

namespace beaver::controller {

// Takes clients' snapshots and watches to their groups, hands a watch's verdicts to all who follow
// it, and counts every verdict. Use it on the loop only.
class RoundRequests {
 public:
  explicit RoundRequests(FleetDriver& driver);

  // These return the group's name. After an error, the request's callbacks never run.
  StatusOr<std::string> Submit(const std::string& vip, const std::string& group, Request request);
  StatusOr<std::string> Subscribe(const v1::WatchRequest& request,
                                  const std::shared_ptr<Subscription>& subscription);
  // Also stops the watch that the subscription started, if that is still running.
  void Unsubscribe(const std::string& group, const std::shared_ptr<Subscription>& subscription);

  const std::map<std::string, VerdictCounts>& counts_by_group() const { return counts_; }

 private:
  FleetDriver& driver_;
  std::multimap<std::string, std::shared_ptr<Subscription>> subscriptions_;
  std::map<std::string, std::shared_ptr<Subscription>> watchers_;
  std::map<std::string, VerdictCounts> counts_;
};

}  // namespace beaver::controller
