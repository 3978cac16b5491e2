#pragma once

#include "tests/limit_sim/world.h"

namespace beaver::limit_sim {

// For `time`: moves demand, cuts links, partitions, loses datagrams, and crashes and restarts
// nodes, at random. Then it mends all that, and leaves three times the limit on a few limiters.
void RunMishaps(World& world, const Setup& setup, Nanos time);

}  // namespace beaver::limit_sim
