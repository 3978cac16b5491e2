#include "backend-xdp/recorders/command/child.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#include <csignal>

namespace beaver::backend {

StatusOr<std::unique_ptr<Child>> Child::Start(std::string label, const Command& command,
                                              const std::vector<std::string>& environment,
                                              int output) {
  std::unique_ptr<Child> child(new Child());
  child->label_ = std::move(label);
  child->messages_ = UniqueFd(memfd_create("messages", MFD_CLOEXEC));
  const int messages = child->messages_.get();
  ASSIGN_OR_RETURN(const UniqueFd nothing, OpenFile("/dev/null", O_RDONLY));
  ASSIGN_OR_RETURN(
      child->pid_,
      Spawn(command, {nothing.get(), output < 0 ? messages : output, messages}, environment));
  child->exit_ = UniqueFd(static_cast<int>(syscall(SYS_pidfd_open, child->pid_, 0)));
  if (!child->exit_.valid()) return ErrnoError("cannot watch {}", child->label_);
  return child;
}

Child::~Child() {
  if (pid_ == 0) return;
  kill(-pid_, SIGKILL);
  Reap(pid_);
}

Status Child::Finish() {
  const int code = Reap(std::exchange(pid_, 0));
  if (code == 0) return OkStatus();
  constexpr off_t kTail = 400;
  std::string tail(kTail, '\0');
  const off_t end = lseek(messages_.get(), 0, SEEK_END);
  tail.resize(std::max<ssize_t>(
      0, pread(messages_.get(), tail.data(), kTail, std::max<off_t>(0, end - kTail))));
  tail.erase(tail.find_last_not_of("\r\n ") + 1);
  return Failure("{} exited with {}{}{}", label_, code, tail.empty() ? "" : ": ",
                 tail.substr(tail.rfind('\n') + 1));
}

}  // namespace beaver::backend
