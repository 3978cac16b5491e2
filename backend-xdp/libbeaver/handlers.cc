#include "backend-xdp/libbeaver/handlers.h"

#include <linux/membarrier.h>
#include <pthread.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <map>
#include <thread>

namespace beaver::lib {
namespace {

std::atomic<uint64_t> last_id = 0;

using OwnHandlers = std::map<uint64_t, std::shared_ptr<Handler>>;

bool Membarrier(int command) { return syscall(SYS_membarrier, command, 0, 0) == 0; }

}  // namespace

Handlers::Handlers()
    : id_(++last_id), remote_barrier_(Membarrier(MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED)) {}

// A pthread key rather than a thread_local object: its destructor runs after those of the program's
// own thread_local objects, which may still enter the guard.
Handler& Handlers::Find() {
  static const pthread_key_t kKey = [] {
    pthread_key_t key{};
    pthread_key_create(&key, [](void* own) {
      last_used = {};
      delete static_cast<OwnHandlers*>(own);
    });
    return key;
  }();
  auto* own = static_cast<OwnHandlers*>(pthread_getspecific(kKey));
  if (own == nullptr) pthread_setspecific(kKey, own = new OwnHandlers());

  if (!own->contains(id_)) {
    // A handler with one owner has lost its recorder, or below, its thread.
    std::erase_if(*own, [](const auto& entry) { return entry.second.use_count() == 1; });
    const std::lock_guard lock(mutex_);
    std::erase_if(all_,
                  [](const auto& handler) { return handler.use_count() == 1 && !handler->inside; });
    all_.push_back((*own)[id_] = std::make_shared<Handler>());
  }
  last_used = {id_, own->at(id_).get()};
  return *last_used.handler;
}

bool Handlers::WaitUntilOutside(std::chrono::nanoseconds limit) {
  using std::chrono::microseconds;
  if (remote_barrier_ && !Membarrier(MEMBARRIER_CMD_PRIVATE_EXPEDITED)) return false;
  const auto start = std::chrono::steady_clock::now();
  const std::lock_guard lock(mutex_);
  for (const auto& handler : all_) {
    while (handler->inside.load()) {
      const auto waited = std::chrono::steady_clock::now() - start;
      if (waited > limit) return false;
      if (waited > microseconds(5)) std::this_thread::sleep_for(microseconds(10));
    }
  }
  return true;
}

}  // namespace beaver::lib
