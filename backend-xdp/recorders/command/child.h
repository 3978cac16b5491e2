#pragma once

#include <memory>

#include "common/subprocess.h"

namespace beaver::backend {

// A recorder's command. Destroying it while it runs kills it and all that it started.
class Child {
 public:
  // `label` is for errors. If `output` is negative, the command's output joins its error messages.
  static StatusOr<std::unique_ptr<Child>> Start(std::string label, const Command& command,
                                                const std::vector<std::string>& environment,
                                                int output = -1);
  Child(const Child&) = delete;
  Child& operator=(const Child&) = delete;
  ~Child();

  pid_t pid() const { return pid_; }      // Zero after Finish.
  int fd() const { return exit_.get(); }  // Readable once it has exited.

  // Waits for it. An error quotes its last line.
  Status Finish();

 private:
  Child() = default;

  std::string label_;
  pid_t pid_ = 0;
  UniqueFd exit_;
  UniqueFd messages_;
};

}  // namespace beaver::backend
