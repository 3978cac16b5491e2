#pragma once

#include "controller/limits/membership_server.h"
#include "controller/runtime/runtime.h"

namespace beaver::controller {

// Keeps the list of the SLBs that share the limits, in the running configuration. An SLB gets on it
// by joining, and off it by stopping cleanly. One that is only silent stays, as it may be cut off
// and still forwarding. Construct and destroy it on the loop.
class SlbRoll {
 public:
  SlbRoll(Runtime& runtime, MembershipServer& server)
      : runtime_(runtime), server_(server), timer_(runtime.loop, [this] { Check(); }) {
    timer_.Every(100ms);
  }

 private:
  void Check();

  Runtime& runtime_;
  MembershipServer& server_;
  // Until then, the store's thread is at work, or has just failed.
  const std::shared_ptr<std::atomic<SteadyClock::time_point>> busy_until_ =
      std::make_shared<std::atomic<SteadyClock::time_point>>();
  EventLoop::Timer timer_;
};

// Takes off an SLB that is not connected. It blocks, so call it from neither of the runtime's
// threads.
Status ForgetSlb(Runtime& runtime, MembershipServer& server, const std::string& name);

}  // namespace beaver::controller
