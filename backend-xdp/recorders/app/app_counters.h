#pragma once

#include "beaver/v1/snapshot.pb.h"
#include "common/status.h"

namespace beaver::backend {

// Reads the counter records (libbeaver/wire.h) that a program has written to a regular file.
StatusOr<v1::AppCounters> ReadAppCounters(int fd);

}  // namespace beaver::backend
