// The steps of a restore. Each has the state on standard input. `notes` is a file that outlasts a
// restore which is cut short.
#pragma once

#include "backend-xdp/recipes/redis/options.h"

namespace beaver::recipes {

Status CheckRestore(const Options& options, const Path& notes);

// Stops Redis, replaces its files, starts it, and waits until it has loaded them.
Status Restore(const Options& options, const Path& notes);

// Waits until a replica follows its master, and a cluster node has found the others.
Status ConfirmRestore(const Options& options, Nanos timeout);

}  // namespace beaver::recipes
