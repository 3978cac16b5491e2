#pragma once

#include <algorithm>

#include "common/clock.h"

namespace beaver::slb {

// A token bucket that holds a tenth of a second's worth, and at least one.
class TokenBucket {
 public:
  explicit TokenBucket(uint32_t per_second)
      : interval_(per_second == 0 ? 0ns : Nanos(1s) / per_second) {}

  bool Allow(SlbTime now) {
    const SlbTime start = std::max(paid_until_, now);
    if (interval_ == 0ns || start - now >= kDepth) return false;
    paid_until_ = start + interval_;
    return true;
  }

 private:
  static constexpr Nanos kDepth = 100ms;

  Nanos interval_;
  SlbTime paid_until_;
};

}  // namespace beaver::slb
