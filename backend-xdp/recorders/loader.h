#pragma once

#include <stop_token>

#include "beaver/v1/snapshot.pb.h"
#include "common/clock.h"
#include "common/status.h"
#include "common/unique_fd.h"

namespace beaver::backend {

// One recorder's state from a snapshot, on this host, and verified.
struct StateCopy {
  std::string group;  // The snapshot's.
  uint64_t sid = 0;
  std::string source;  // The backend that it was taken from.
  v1::RecorderResult result;
  UniqueFd file;  // If the result has a hash. Open it anew to read it.
};

// Puts states back into one recorder's program. Its calls block, and come from one thread that is
// not the loop's.
class Loader {
 public:
  virtual ~Loader() = default;

  // Whether Load could work. It changes nothing, and the service may be running or not.
  virtual Status Check(const StateCopy& state, const std::stop_token& stop) = 0;
  // No traffic reaches the service meanwhile. It must work whatever an earlier Load has left.
  virtual Status Load(const StateCopy& state, const std::stop_token& stop) = 0;
  // Whether the program is ready for clients with that state. It may wait for its peers.
  virtual Status Confirm(const StateCopy& state, Nanos timeout, const std::stop_token& stop) = 0;
};

}  // namespace beaver::backend
