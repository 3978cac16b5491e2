#pragma once

#include <atomic>
#include <functional>

namespace beaver::lib {

// Lets a process learn that a child which it forked has used its copy of a recorder. No snapshot
// holds what the child does there. A child that only runs another program is no such case.
class ForkWatch {
 public:
  // `in_child` runs in each child, just after the fork. Throws std::system_error.
  explicit ForkWatch(std::function<void()> in_child);
  ForkWatch(const ForkWatch&) = delete;
  ForkWatch& operator=(const ForkWatch&) = delete;
  ~ForkWatch();

  // Returns whether this process is such a child, and if so tells the one that opened the recorder.
  bool NoteUse() {
    if (is_child_) [[unlikely]] {
      *used_by_child_ = true;
    }
    return is_child_;
  }

  bool used_by_child() const { return *used_by_child_; }

 private:
  static void AfterForkInChild();

  const std::function<void()> in_child_;
  std::atomic<bool>* used_by_child_;  // In memory that children share.
  bool is_child_ = false;
};

}  // namespace beaver::lib
