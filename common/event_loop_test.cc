#include "common/event_loop.h"

#include <thread>

#include "tests/support/matchers.h"

namespace beaver::test {
namespace {

TEST(EventLoop, RunsTimersInOrderAndSkipsCancelledOnes) {
  EventLoop loop;
  std::string order;
  EventLoop::Timer cancelled(loop, [&] { order += "x"; });
  EventLoop::Timer first(loop, [&] {
    order += "a";
    cancelled.Cancel();
  });
  EventLoop::Timer last(loop, [&] {
    order += "b";
    loop.Stop();
  });
  first.After(0ms);
  cancelled.After(1ms);
  last.After(2ms);
  loop.Run();
  EXPECT_EQ(order, "ab");
}

TEST(EventLoop, LetsARepeatingTimerDestroyItself) {
  EventLoop loop;
  int runs = 0;
  std::optional<EventLoop::Timer> timer;
  timer.emplace(loop, [&] {
    if (++runs < 3) return;
    timer.reset();
    loop.Stop();
  });
  timer->Every(1us);
  loop.Run();
  EXPECT_EQ(runs, 3);
}

TEST(EventLoop, RunsCallsOnItsOwnThread) {
  EventLoop loop;
  std::thread thread([&] { loop.Run(); });
  EXPECT_EQ(loop.Call([] { return std::this_thread::get_id(); }), thread.get_id());
  loop.Stop();
  thread.join();
}

}  // namespace
}  // namespace beaver::test
