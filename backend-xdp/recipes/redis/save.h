// The steps of a snapshot. `notes` is a file that they share.
#pragma once

#include "backend-xdp/recipes/redis/options.h"

namespace beaver::recipes {

// Waits until Redis could fork: it is not loading, saving or rewriting its AOF.
Status Prepare(const Options& options);

// Starts BGSAVE and returns as soon as Redis has forked, which fixes the data. If it is `early`, it
// does all else first, and then waits for a line of input.
Status Cut(const Options& options, const Path& notes, bool early);

// Waits for the file, proves that it is that save's, and prints it.
Status Collect(const Options& options, const Path& notes);

}  // namespace beaver::recipes
