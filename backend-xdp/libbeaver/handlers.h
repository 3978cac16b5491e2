#pragma once

#include <atomic>
#include <chrono>
#include <memory>
#include <mutex>
#include <utility>
#include <vector>

namespace beaver::lib {

// One thread's place in one recorder's guard. It has a cache line to itself, so threads that enter
// and leave do not slow each other.
struct alignas(64) Handler {
  void MarkOutside() {
    inside.store(false, std::memory_order_release);
    if (counted_in != nullptr) --*std::exchange(counted_in, nullptr);
  }

  std::atomic<bool> inside = false;
  unsigned depth = 0;
  bool saving = false;
  std::atomic<uint64_t>* counted_in = nullptr;  // While it is inside, if the recorder has a log.
};

// The threads that use one recorder.
class Handlers {
 public:
  Handlers();

  Handler& Mine() { return last_used.owner == id_ ? *last_used.handler : Find(); }

  // Marks the thread as inside, ahead of any load that follows. A barrier here would be half of the
  // guard's cost, so where the kernel can, WaitUntilOutside runs one on every thread instead.
  void MarkInside(Handler& handler) const {
    if (remote_barrier_) [[likely]] {
      handler.inside.store(true, std::memory_order_relaxed);
      std::atomic_signal_fence(std::memory_order_seq_cst);
    } else {
      handler.inside.exchange(true);
    }
  }

  // Waits until each thread has been seen outside the guard. False if that took too long.
  bool WaitUntilOutside(std::chrono::nanoseconds limit);

 private:
  struct LastUsed {
    uint64_t owner;
    Handler* handler;
  };

  Handler& Find();

  // This model makes the access one instruction, even in a shared library.
  [[gnu::tls_model("initial-exec")]] static inline thread_local LastUsed last_used;

  const uint64_t id_;  // Unlike its address, never used again.
  const bool remote_barrier_;
  std::mutex mutex_;
  std::vector<std::shared_ptr<Handler>> all_;
};

}  // namespace beaver::lib
