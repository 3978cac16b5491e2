// Durations, and one time type per clock so that mixing two clocks does not compile.
#pragma once

#include <chrono>
#include <ctime>
#include <string>
#include <string_view>

#include "common/status.h"

namespace beaver {

using Nanos = std::chrono::nanoseconds;
using namespace std::chrono_literals;  // NOLINT(google-build-using-namespace)

inline Nanos FromTimespec(const timespec& time) {
  return std::chrono::seconds(time.tv_sec) + Nanos(time.tv_nsec);
}

// CLOCK_MONOTONIC_RAW on one host: never stepped or slewed, so only drift separates it from true
// time. Call now() only on the host that `Host` names.
template <typename Host>
struct RawClock {
  using duration = Nanos;
  using time_point = std::chrono::time_point<RawClock, Nanos>;

  static time_point now() {
    timespec time{};
    clock_gettime(CLOCK_MONOTONIC_RAW, &time);
    return time_point(FromTimespec(time));
  }
};

using ControllerClock = RawClock<struct ControllerHost>;
using ControllerTime = ControllerClock::time_point;
using SlbClock = RawClock<struct SlbHost>;
using SlbTime = SlbClock::time_point;

// For timers and deadlines, never for evidence.
using SteadyClock = std::chrono::steady_clock;

// Since 1970. For people and for ordering an operator's steps, never for evidence.
inline Nanos WallClockNow() { return std::chrono::system_clock::now().time_since_epoch(); }

inline timespec ToTimespec(Nanos duration) {
  return {.tv_sec = duration / 1s, .tv_nsec = (duration % 1s).count()};
}

// "33us", "1.5 ms", "2h", "7d". The unit is required, except for "0".
StatusOr<Nanos> ParseDuration(std::string_view text);

// For people: rounded, as in "1.23 ms".
std::string FormatDuration(Nanos duration);

// For files: ParseDuration gives back the same value.
std::string FormatDurationExactly(Nanos duration);

}  // namespace beaver
