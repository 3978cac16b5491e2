#include "backend-xdp/recorders/app/app_loader.h"

#include <fcntl.h>

#include "backend-xdp/recorders/app/app_counters.h"
#include "common/files.h"

namespace beaver::backend {

Status AppLoader::Check(const StateCopy& state, const std::stop_token& stop) {
  return Ask(std::bind_front(program_.check, state.file.valid()), stop);
}

Status AppLoader::Load(const StateCopy& state, const std::stop_token& stop) {
  const auto request = std::make_shared<Request>();
  ASSIGN_OR_RETURN(request->counters, WriteAppCounters(state.result.counters()));
  if (state.file.valid()) {
    ASSIGN_OR_RETURN(request->state, OpenFile(DescriptorPath(state.file), O_RDONLY));
  }
  std::future<Status> result = request->result.get_future();
  loop_.Post(std::bind_front(program_.load, request));
  return Await(std::move(result), stop);
}

Status AppLoader::Confirm(const StateCopy& /*state*/, Nanos /*timeout*/,
                          const std::stop_token& stop) {
  return Ask(
      [still_loaded = program_.still_loaded] {
        return still_loaded() ? OkStatus()
                              : Failure("the program has restarted since it loaded the state");
      },
      stop);
}

// Not by Call: the loop no longer runs while the agent stops.
Status AppLoader::Ask(const std::function<Status()>& question, const std::stop_token& stop) const {
  const auto task = std::make_shared<std::packaged_task<Status()>>(question);
  std::future<Status> result = task->get_future();
  loop_.Post([task] { (*task)(); });
  return Await(std::move(result), stop);
}

Status AppLoader::Await(std::future<Status> result, const std::stop_token& stop) const {
  const auto deadline = SteadyClock::now() + timeout_;
  while (result.wait_for(20ms) != std::future_status::ready) {
    if (stop.stop_requested()) return Failure("the order was cancelled");
    if (SteadyClock::now() > deadline)
      return Failure("the program did not load within its timeout ({})", FormatDuration(timeout_));
  }
  return result.get();
}

}  // namespace beaver::backend
