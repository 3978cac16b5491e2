// Stops and starts Redis, through its unit or the operator's commands.
#pragma once

#include "backend-xdp/recipes/redis/options.h"

namespace beaver::recipes {

// A Redis that is blocked for this long is restored as one that is down.
inline constexpr Nanos kQuestionLimit = 10s;
inline constexpr Nanos kServerPoll = 10ms;

// `up` says whether Redis answers now.
Status CheckControl(const Options& options, bool up);
// Returns once its port has closed.
Status StopRedis(const Options& options);
// Returns once it has loaded its data.
Status StartRedis(const Options& options);

}  // namespace beaver::recipes
