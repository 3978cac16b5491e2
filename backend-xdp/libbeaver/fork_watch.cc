#include "backend-xdp/libbeaver/fork_watch.h"

#include <sys/mman.h>

#include <system_error>

namespace beaver::lib {

ForkWatch::ForkWatch() {
  const auto map = [](int sharing) {
    return mmap(nullptr, 1, PROT_READ | PROT_WRITE, sharing | MAP_ANONYMOUS, -1, 0);
  };
  void* own = map(MAP_PRIVATE);
  void* shared = map(MAP_SHARED);
  if (own == MAP_FAILED || shared == MAP_FAILED || madvise(own, 1, MADV_WIPEONFORK) != 0) {
    const int error = errno;
    for (void* page : {own, shared}) munmap(page, 1);
    throw std::system_error(error, std::generic_category());
  }
  own_ = new (own) Own();
  used_by_child_ = new (shared) std::atomic<bool>(false);
}

ForkWatch::~ForkWatch() {
  munmap(own_, 1);
  munmap(used_by_child_, 1);
}

}  // namespace beaver::lib
