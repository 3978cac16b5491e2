#pragma once

#include "common/event_loop.h"

namespace beaver {

// Tells systemd, if it started us, that the daemon is ready. From then on the loop feeds the
// watchdog for as long as `others_working` holds, so that a hang of any work loop ends the daemon.
class Supervision {
 public:
  explicit Supervision(EventLoop& loop, std::function<bool()> others_working = nullptr);

  static void SayStopping();

 private:
  EventLoop::Timer timer_;
};

}  // namespace beaver
