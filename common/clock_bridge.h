#pragma once

#include <deque>

#include "common/kernel.h"

namespace beaver {

// Turns stamps from a clock that is stepped and slewed (CLOCK_REALTIME, or a NIC's) into bounds on
// the raw clock. It reads both clocks often, and widens each bound by all that their offset has
// moved between the reading before the event and now. So it assumes only that the clock is not
// adjusted twice, in opposite directions, between two readings.
class ClockBridge {
 public:
  ClockBridge(Kernel& kernel, clockid_t clock) : kernel_(kernel), clock_(clock) {}

  void Read();

  // Both need a Read since the event, and give nothing if the readings do not reach back to it.
  // For an event known to be after `not_before`:
  std::optional<Nanos> Earliest(Nanos stamp, Nanos not_before) const;
  std::optional<Nanos> Latest(Nanos stamp) const;

 private:
  // Over the raw times `from` to `to`, the other clock was ahead by `least` to `most`.
  struct Reading {
    Nanos from;
    Nanos to;
    Nanos least;
    Nanos most;
  };

  std::optional<Reading> Since(Nanos time) const;

  Kernel& kernel_;
  clockid_t clock_;
  std::deque<Reading> readings_;
  Nanos usual_{};  // How long the last reading took.
};

}  // namespace beaver
