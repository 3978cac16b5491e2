#pragma once

#include <sched.h>
#include <unistd.h>

#include <cstdint>

namespace beaver::backend {

// Gives a thread a real-time priority for as long as it lasts, where that is allowed. While packets
// wait, each turn in the scheduler's queue adds a time slice to the hold. What the thread starts
// meanwhile has the usual priority.
class Urgency {
 public:
  // The agent outranks a command, so it can end one that spins.
  enum class Rank : uint8_t { kCommand = 1, kAgent = 2 };

  explicit Urgency(Rank rank, pid_t thread = gettid()) : thread_(thread) {
    const sched_param priority{static_cast<int>(rank)};
    raised_ = (policy_ == SCHED_OTHER || policy_ == SCHED_BATCH) &&
              sched_setscheduler(thread_, SCHED_FIFO | SCHED_RESET_ON_FORK, &priority) == 0;
  }
  Urgency(const Urgency&) = delete;
  Urgency& operator=(const Urgency&) = delete;
  ~Urgency() {
    const sched_param none{};
    if (raised_) sched_setscheduler(thread_, policy_, &none);
  }

 private:
  const pid_t thread_;
  const int policy_ = sched_getscheduler(thread_);
  bool raised_ = false;
};

}  // namespace beaver::backend
