#include "common/event_loop.h"

#include <spdlog/spdlog.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/timerfd.h>

#include <array>

namespace beaver {
namespace {

// These calls fail only when the process is out of memory or descriptors.
int MustSucceed(int result, std::string_view call) {
  if (result < 0) {
    spdlog::critical(Message(ErrnoError("{}", call)));
    std::abort();
  }
  return result;
}

void DrainCounter(int fd) {
  eventfd_t ignored = 0;
  eventfd_read(fd, &ignored);
}

}  // namespace

void EventLoop::Timer::After(Nanos delay) {
  Cancel();
  position_ = loop_.timers_.emplace(SteadyClock::now() + delay, this);
}

void EventLoop::Timer::Every(Nanos period) {
  After(period);
  period_ = period;
}

void EventLoop::Timer::Cancel() {
  BEAVER_CHECK(loop_.IsOwner());
  if (position_) loop_.timers_.erase(*position_);
  position_.reset();
  period_.reset();
}

EventLoop::EventLoop()
    : epoll_(MustSucceed(epoll_create1(EPOLL_CLOEXEC), "epoll_create1")),
      wakeup_(MustSucceed(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK), "eventfd")),
      alarm_(MustSucceed(timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC | TFD_NONBLOCK), "timerfd")) {
  Watch(wakeup_.get(), [this] { RunPosted(); });
  Watch(alarm_.get(), [this] { RunDueTimers(); });
}

void EventLoop::Watch(int fd, Task task) {
  BEAVER_CHECK(IsOwner());
  epoll_event event{.events = EPOLLIN, .data = {.fd = fd}};
  MustSucceed(epoll_ctl(epoll_.get(), EPOLL_CTL_ADD, fd, &event), "epoll_ctl");
  watched_[fd] = std::move(task);
}

void EventLoop::Forget(int fd) {
  BEAVER_CHECK(IsOwner());
  if (watched_.erase(fd) != 0) epoll_ctl(epoll_.get(), EPOLL_CTL_DEL, fd, nullptr);
}

void EventLoop::Post(Task task) {
  {
    const absl::MutexLock lock(&mutex_);
    posted_.push_back(std::move(task));
  }
  eventfd_write(wakeup_.get(), 1);
}

void EventLoop::Run() {
  BEAVER_CHECK(runner_.exchange(std::this_thread::get_id()) == std::thread::id());
  stopping_ = false;
  while (!stopping_) WaitForDescriptors();
  runner_ = std::thread::id();
}

void EventLoop::Stop() {
  Post([this] { stopping_ = true; });
}

void EventLoop::WaitForDescriptors() {
  if (!timers_.empty() && alarm_time_ != timers_.begin()->first) {
    alarm_time_ = timers_.begin()->first;
    const itimerspec setting{.it_value = ToTimespec(alarm_time_->time_since_epoch())};
    timerfd_settime(alarm_.get(), TFD_TIMER_ABSTIME, &setting, nullptr);
  }
  std::array<epoll_event, 32> events;
  const int count = epoll_wait(epoll_.get(), events.data(), events.size(), -1);
  for (int i = 0; i < count; ++i) {
    const auto found = watched_.find(events[i].data.fd);
    if (found != watched_.end()) Task(found->second)();  // A copy: the task may forget itself.
  }
}

void EventLoop::RunDueTimers() {
  DrainCounter(alarm_.get());
  alarm_time_.reset();
  const auto now = SteadyClock::now();
  while (!timers_.empty() && timers_.begin()->first <= now) {
    Timer& timer = *timers_.begin()->second;
    if (timer.period_) {
      timer.Every(*timer.period_);
    } else {
      timer.Cancel();
    }
    Task(timer.task_)();
  }
}

void EventLoop::RunPosted() {
  DrainCounter(wakeup_.get());
  std::vector<Task> tasks;
  {
    const absl::MutexLock lock(&mutex_);
    tasks.swap(posted_);
  }
  for (const Task& task : tasks) task();
}

}  // namespace beaver
