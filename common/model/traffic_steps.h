// Reading the kernel recorder's states out of their compact form. See RecordedState.
#pragma once

#include "beaver/v1/membership.pb.h"

namespace beaver {

// Whether the columns are equally long, in order, and name only rows that `base` has.
bool StepsAreSound(const v1::TrafficCounts& base, const v1::TrafficSteps& steps);

// The state `offset` ids after the first. The steps must be sound.
v1::TrafficCounts TrafficAt(v1::TrafficCounts base, const v1::TrafficSteps& steps, uint64_t offset);

// The same states with no steps, one message for each that differs.
std::vector<v1::RecordedState> WithoutSteps(const v1::RecordedState& state);

}  // namespace beaver
