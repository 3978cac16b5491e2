// The two kinds of helper thread that the daemons share.
#pragma once

#include <absl/synchronization/notification.h>

#include <thread>

#include "common/event_loop.h"

namespace beaver {

// An event loop on a thread of its own, which runs posted tasks in order.
class LoopThread {
 public:
  LoopThread() = default;
  ~LoopThread() { Stop(); }

  EventLoop& loop() { return loop_; }

  // Waits for the tasks that were posted before. Later ones never run.
  void Stop() {
    loop_.Stop();
    if (thread_.joinable()) thread_.join();
  }

 private:
  EventLoop loop_;
  std::thread thread_{[this] { loop_.Run(); }};
};

// Runs a task at once, and then after each pause, until it is destroyed.
class PeriodicThread {
 public:
  PeriodicThread(Nanos pause, std::function<void()> task)
      : thread_([this, pause, task = std::move(task)] {
          do {
            task();
          } while (!stopping_.WaitForNotificationWithTimeout(absl::FromChrono(pause)));
        }) {}

  ~PeriodicThread() {
    stopping_.Notify();
    thread_.join();
  }

 private:
  absl::Notification stopping_;
  std::thread thread_;
};

}  // namespace beaver
