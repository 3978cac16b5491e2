#pragma once

#include <future>
#include <thread>

#include "common/clock.h"

namespace beaver::backend {

// Work on a thread of its own. Destroying the job asks it to stop, and waits.
class Job {
 public:
  template <typename Function>
  explicit Job(Function function) {
    std::packaged_task<void(std::stop_token)> task(std::move(function));
    done_ = task.get_future();
    thread_ = std::jthread(std::move(task));
  }

  bool EndsWithin(Nanos time) const { return done_.wait_for(time) == std::future_status::ready; }

 private:
  std::future<void> done_;
  std::jthread thread_;
};

}  // namespace beaver::backend
