#pragma once

#include <atomic>
#include <functional>
#include <future>

#include "common/clock.h"

namespace beaver::test {

// Repeats a step on another thread, numbering from 1, for at most the time that a test may take.
class BackgroundClient {
 public:
  explicit BackgroundClient(std::function<void(int64_t)> step)
      : result_(std::async(std::launch::async, [this, step = std::move(step)] {
          for (const auto end = SteadyClock::now() + 10min; !stopping_ && SteadyClock::now() < end;
               ++done_) {
            step(done_ + 1);
          }
        })) {}
  ~BackgroundClient() { stopping_ = true; }

  int64_t done() const { return done_; }
  bool running() const { return result_.wait_for(0s) != std::future_status::ready; }

  // Throws what a step threw.
  void Stop() {
    stopping_ = true;
    result_.get();
  }

 private:
  std::atomic<bool> stopping_ = false;
  std::atomic<int64_t> done_ = 0;
  std::future<void> result_;
};

}  // namespace beaver::test
