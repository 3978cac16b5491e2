#include "controller/runtime/round_requests.h"

namespace beaver::controller {

RoundRequests::RoundRequests(FleetDriver& driver) : driver_(driver) {
  driver.OnFreeze([this](const Status& why) {
    for (const auto& [group, subscription] : subscriptions_) subscription->End(why);
  });
}

StatusOr<std::string> RoundRequests::Submit(const std::string& vip, const std::string& group,
                                            Request request) {
  RETURN_IF_ERROR(driver_.serving());
  ASSIGN_OR_RETURN(const Group* target, driver_.fleet().FindGroup(vip, group));
  request.on_verdicts =
      [&counts = counts_[target->config().name()],
       pass_on = std::move(request.on_verdicts)](const std::shared_ptr<const JudgedRun>& verdicts) {
        counts.Add(*verdicts);
        pass_on(verdicts);
      };
  RETURN_IF_ERROR(driver_.Change(
      [&](Fleet& fleet) { return (*fleet.FindGroup(vip, group))->Submit(std::move(request)); }));
  return target->config().name();
}

StatusOr<std::string> RoundRequests::Subscribe(const v1::WatchRequest& request,
                                               const std::shared_ptr<Subscription>& subscription) {
  RETURN_IF_ERROR(driver_.serving());
  ASSIGN_OR_RETURN(const Group* target, driver_.fleet().FindGroup(request.vip(), request.group()));
  const std::string name = target->config().name();
  if (!request.follow()) {
    ASSIGN_OR_RETURN(Request watch, Request::From(request, ControllerClock::now()));
    watch.on_verdicts = [this, name](const std::shared_ptr<const JudgedRun>& verdicts) {
      const auto [first, last] = subscriptions_.equal_range(name);
      for (auto entry = first; entry != last; ++entry) entry->second->Push(verdicts);
    };
    watch.on_end = [this, name, subscription](const Status& status) {
      watchers_.erase(name);
      // Its totals are final, even if another watch starts before its thread has finished.
      std::erase_if(subscriptions_,
                    [&](const auto& entry) { return entry.second == subscription; });
      subscription->End(status);
    };
    RETURN_IF_ERROR(Submit("", name, std::move(watch)).status());
    watchers_[name] = subscription;
  }
  subscriptions_.emplace(name, subscription);
  return name;
}

void RoundRequests::Unsubscribe(const std::string& group,
                                const std::shared_ptr<Subscription>& subscription) {
  std::erase_if(subscriptions_, [&](const auto& entry) { return entry.second == subscription; });
  const auto watcher = watchers_.find(group);
  if (watcher == watchers_.end() || watcher->second != subscription) return;
  driver_.Change([&](Fleet& fleet) {
    if (const StatusOr<Group*> target = fleet.FindGroup("", group); target.ok())
      (*target)->StopWatch();
  });
}

}  // namespace beaver::controller
