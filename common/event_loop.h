// A single-threaded loop over readable descriptors, timers and posted tasks.
//
// Post, Call and Stop may be used from any thread. The rest belongs to the thread that calls Run,
// or to any one thread before that.
#pragma once

#include <absl/synchronization/mutex.h>

#include <atomic>
#include <functional>
#include <future>
#include <map>
#include <memory>
#include <optional>
#include <thread>
#include <vector>

#include "common/check.h"
#include "common/clock.h"
#include "common/unique_fd.h"

namespace beaver {

class EventLoop {
 public:
  using Task = std::function<void()>;

  // Runs a task when it comes due. Destroying the timer cancels it; its own task may do that.
  class Timer {
   public:
    Timer(EventLoop& loop, Task task) : loop_(loop), task_(std::move(task)) {}
    Timer(const Timer&) = delete;
    Timer& operator=(const Timer&) = delete;
    ~Timer() { Cancel(); }

    void After(Nanos delay);  // Replaces any earlier setting.
    void Every(Nanos period);
    void Cancel();
    bool pending() const { return position_.has_value(); }

   private:
    friend class EventLoop;

    EventLoop& loop_;
    Task task_;
    std::optional<Nanos> period_;
    std::optional<std::multimap<SteadyClock::time_point, Timer*>::iterator> position_;
  };

  EventLoop();

  // Runs `task` whenever `fd` is readable or closed by its peer. It may also run spuriously.
  void Watch(int fd, Task task);
  void Forget(int fd);

  void Post(Task task);

  // Runs `function` on the loop and waits for its result. The loop must be running elsewhere.
  template <typename Function>
  auto Call(Function function) {
    BEAVER_CHECK(runner_ != std::this_thread::get_id());
    auto task = std::make_shared<std::packaged_task<decltype(function())()>>(std::move(function));
    Post([task] { (*task)(); });
    return task->get_future().get();
  }

  void Run();  // Until Stop. May be called again afterwards.
  void Stop();

  // Whether the calling thread may use what belongs to the loop.
  bool IsOwner() const {
    const std::thread::id runner = runner_;
    return runner == std::thread::id() || runner == std::this_thread::get_id();
  }

 private:
  void WaitForDescriptors();
  void RunDueTimers();
  void RunPosted();

  UniqueFd epoll_;
  UniqueFd wakeup_;
  UniqueFd alarm_;
  std::optional<SteadyClock::time_point> alarm_time_;
  std::map<int, Task> watched_;
  std::multimap<SteadyClock::time_point, Timer*> timers_;
  bool stopping_ = false;
  std::atomic<std::thread::id> runner_;

  absl::Mutex mutex_;
  std::vector<Task> posted_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace beaver
