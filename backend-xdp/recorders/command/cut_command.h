#pragma once

#include "backend-xdp/hold/urgency.h"
#include "backend-xdp/recorders/command/command_runner.h"

namespace beaver::backend {

// One run of a recorder's `cut` command. A plain one starts at the cut, and is done when it exits.
// An early one starts before, prints "ready", reads a line at the cut, and prints "done".
class CutCommand {
 public:
  explicit CutCommand(CommandRunner& runner) : runner_(runner) {}

  // Ahead of the hold. It blocks until an early one is ready.
  Status GetReady(const std::stop_token& stop);

  // These do not block. After Go, call Poll whenever `fd` is readable, until it has a result.
  Status Go();
  int fd() const { return line_.valid() ? line_.get() : child_->fd(); }
  std::optional<Status> Poll();
  pid_t pid() const { return child_ && !done_ ? child_->pid() : 0; }  // While it is at work.

  // After the hold: waits for one that is done to exit, and kills any other.
  Status End(const std::stop_token& stop);

 private:
  std::optional<Status> Hear(std::string_view word);

  CommandRunner& runner_;
  std::unique_ptr<Child> child_;
  UniqueFd line_;                   // An early one's input and output.
  std::optional<Urgency> urgency_;  // An early one's, from the cut until it is done.
  std::string heard_;
  bool done_ = false;
};

}  // namespace beaver::backend
