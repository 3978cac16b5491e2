#pragma once

#include <memory>

#include "common/subprocess.h"

namespace beaver::backend {

// A recorder's command. Destroying it while it runs kills it and all that it started.
class Child {
 public:
  struct Streams {
    int input = -1;   // If negative, it reads nothing.
    int output = -1;  // If negative, its output joins its error messages.
  };

  // `label` is for errors. While it runs, the file `note` says which process it is.
  static StatusOr<std::unique_ptr<Child>> Start(std::string label, const Command& command,
                                                const std::vector<std::string>& environment,
                                                const Streams& streams, Path note);
  // Ends the command that `note` names, if an agent's crash has left it running.
  static void KillOrphan(const Path& note);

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
  Path note_;
  pid_t pid_ = 0;
  UniqueFd exit_;
  UniqueFd messages_;
};

}  // namespace beaver::backend
