#pragma once

#include <functional>
#include <memory>
#include <stop_token>

#include "common/clock.h"
#include "common/status.h"

namespace beaver::backend {

// Serves some descriptors on the calling thread, through Asio, until enough of them are done.
class DescriptorWait {
 public:
  // Returns whether the descriptor is done with. An error ends the whole wait.
  using Handler = std::function<StatusOr<bool>()>;

  DescriptorWait();
  ~DescriptorWait();

  // `handler` runs whenever `fd` is readable, and may run spuriously. `fd` becomes non-blocking.
  Status Watch(int fd, const Handler& handler);

  // Until `count` are done. Returns `late` at the deadline, and an error if it is asked to stop.
  Status Run(size_t count, SteadyClock::time_point deadline, const Status& late,
             const std::stop_token& stop);

 private:
  struct State;

  std::unique_ptr<State> state_;
};

}  // namespace beaver::backend
