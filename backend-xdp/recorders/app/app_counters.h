#pragma once

#include "beaver/v1/snapshot.pb.h"
#include "common/status.h"
#include "common/unique_fd.h"

namespace beaver::backend {

// Reads the counter records (libbeaver/wire.h) that a program has written to a regular file.
StatusOr<v1::AppCounters> ReadAppCounters(int fd);

// The reverse, into a file that is ready to be read.
StatusOr<UniqueFd> WriteAppCounters(const v1::AppCounters& counters);

}  // namespace beaver::backend
