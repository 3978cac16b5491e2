#include "backend-xdp/libbeaver/fork_watch.h"

#include <pthread.h>
#include <sys/mman.h>

#include <mutex>
#include <set>
#include <system_error>

namespace beaver::lib {
namespace {

struct AllForkWatches {
  // Never destroyed, as a program may close a recorder while it exits.
  static AllForkWatches& Get() {
    static auto* const kAll = new AllForkWatches();
    return *kAll;
  }

  std::mutex mutex;
  std::set<ForkWatch*> watches;
};

}  // namespace

ForkWatch::ForkWatch(std::function<void()> in_child) : in_child_(std::move(in_child)) {
  AllForkWatches& all = AllForkWatches::Get();
  static const int kError =
      pthread_atfork([] { AllForkWatches::Get().mutex.lock(); },
                     [] { AllForkWatches::Get().mutex.unlock(); }, AfterForkInChild);
  if (kError != 0) throw std::system_error(kError, std::generic_category());
  void* memory = mmap(nullptr, sizeof *used_by_child_, PROT_READ | PROT_WRITE,
                      MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  if (memory == MAP_FAILED) throw std::system_error(errno, std::generic_category());
  used_by_child_ = new (memory) std::atomic<bool>(false);
  const std::lock_guard lock(all.mutex);
  all.watches.insert(this);
}

ForkWatch::~ForkWatch() {
  const std::lock_guard lock(AllForkWatches::Get().mutex);
  AllForkWatches::Get().watches.erase(this);
  munmap(used_by_child_, sizeof *used_by_child_);
}

void ForkWatch::AfterForkInChild() {
  for (ForkWatch* watch : AllForkWatches::Get().watches) {
    watch->is_child_ = true;
    watch->in_child_();
  }
  AllForkWatches::Get().mutex.unlock();
}

}  // namespace beaver::lib
