#pragma once

#include <string>

#include "common/clock.h"

namespace beaver::lab {

struct TapName {
  std::string name_space;
  std::string interface;
};

// Carries frames between two tap devices, in order, holding each for at least `delay`. The lab's
// tau_min rests on that. Returns only on an error.
Status RunDelayLine(const TapName& one, const TapName& other, Nanos delay);

}  // namespace beaver::lab
