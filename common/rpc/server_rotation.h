#pragma once

#include <vector>

#include "common/clock.h"

namespace beaver {

// Which of several servers to try. It stays with one until that fails. A server that did not
// answer at all is left out for a while, since each try at it may take seconds.
class ServerRotation {
 public:
  static constexpr Nanos kRest = 3s;

  explicit ServerRotation(size_t servers) : resting_until_(servers) {}

  size_t current() const { return current_; }

  // Returns whether it has come round to the start of the list.
  bool MoveOn(bool answered, SteadyClock::time_point now) {
    const size_t failed = current_;
    const size_t count = resting_until_.size();
    resting_until_[failed] = answered ? now : now + kRest;
    current_ = (failed + 1) % count;
    for (size_t step = 1; step <= count; ++step) {
      if (resting_until_[(failed + step) % count] > now) continue;
      current_ = (failed + step) % count;
      break;
    }
    return current_ <= failed;
  }

 private:
  size_t current_ = 0;
  std::vector<SteadyClock::time_point> resting_until_;
};

}  // namespace beaver
