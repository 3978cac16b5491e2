#include "common/supervision.h"

#include <systemd/sd-daemon.h>

namespace beaver {

Supervision::Supervision(EventLoop& loop, std::function<bool()> others_working)
    : timer_(loop, [others_working = std::move(others_working)] {
        if (!others_working || others_working()) sd_notify(0, "WATCHDOG=1");
      }) {
  uint64_t microseconds = 0;
  if (sd_watchdog_enabled(0, &microseconds) > 0) {
    timer_.Every(std::chrono::microseconds(microseconds) / 8);
  }
  sd_notify(0, "READY=1");
}

void Supervision::SayStopping() { sd_notify(0, "STOPPING=1"); }

}  // namespace beaver
