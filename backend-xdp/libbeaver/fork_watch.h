#pragma once

#include <atomic>
#include <cstdint>

namespace beaver::lib {

// Lets a process learn that a child which it forked has used its copy of a recorder. No snapshot
// holds what the child does there. A child that only runs another program is no such case.
//
// It rests on memory that the kernel clears in a child, so it also sees a fork that goes round the
// C library.
class ForkWatch {
 public:
  ForkWatch();  // Throws std::system_error.
  ForkWatch(const ForkWatch&) = delete;
  ForkWatch& operator=(const ForkWatch&) = delete;
  ~ForkWatch();

  // A word for the owner's use, which each child finds at zero.
  std::atomic<uint64_t>& cleared_in_child() { return own_->word; }

  // Returns whether this process is such a child, and if so tells the one that opened the recorder.
  bool NoteUse() {
    if (own_->is_opener) [[likely]] {
      return false;
    }
    *used_by_child_ = true;
    return true;
  }

  bool used_by_child() const { return *used_by_child_; }

 private:
  struct Own {
    std::atomic<uint64_t> word = 0;
    bool is_opener = true;
  };

  Own* own_;                          // In memory that a child finds cleared.
  std::atomic<bool>* used_by_child_;  // In memory that children share.
};

}  // namespace beaver::lib
