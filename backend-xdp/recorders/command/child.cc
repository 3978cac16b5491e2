#include "backend-xdp/recorders/command/child.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#include <csignal>
#include <sstream>

namespace beaver::backend {
namespace {

constexpr int kOrphanMilliseconds = 5000;

// Its id and when it started, which no later process shares.
std::string IdentityOf(pid_t pid) {
  constexpr int kStartTimeField = 19;  // Counted from the one after the name.
  const std::string stat = ReadFile(fmt::format("/proc/{}/stat", pid)).value_or("");
  std::istringstream fields(stat.substr(stat.rfind(')') + 1));
  std::string start;
  for (int i = 0; i <= kStartTimeField; ++i) fields >> start;
  return fmt::format("{} {}\n", pid, start);
}

}  // namespace

StatusOr<std::unique_ptr<Child>> Child::Start(std::string label, const Command& command,
                                              const std::vector<std::string>& environment,
                                              const Streams& streams, Path note) {
  std::unique_ptr<Child> child(new Child());
  child->label_ = std::move(label);
  child->messages_ = UniqueFd(memfd_create("messages", MFD_CLOEXEC));
  const int messages = child->messages_.get();
  ASSIGN_OR_RETURN(const UniqueFd nothing, OpenFile("/dev/null", O_RDONLY));
  ASSIGN_OR_RETURN(child->pid_, Spawn(command,
                                      {streams.input < 0 ? nothing.get() : streams.input,
                                       streams.output < 0 ? messages : streams.output, messages},
                                      environment));
  child->exit_ = UniqueFd(static_cast<int>(syscall(SYS_pidfd_open, child->pid_, 0)));
  if (!child->exit_.valid()) return ErrnoError("cannot watch {}", child->label_);
  child->note_ = std::move(note);
  RETURN_IF_ERROR(WriteFile(child->note_, IdentityOf(child->pid_)));
  return child;
}

void Child::KillOrphan(const Path& note) {
  const std::string identity = ReadFile(note).value_or("");
  const auto pid = static_cast<pid_t>(std::strtol(identity.c_str(), nullptr, 10));
  if (pid > 1) {
    const UniqueFd exit(static_cast<int>(syscall(SYS_pidfd_open, pid, 0)));
    pollfd ended{exit.get(), POLLIN, 0};
    if (IdentityOf(pid) == identity && poll(&ended, 1, 0) == 0 && kill(-pid, SIGKILL) == 0)
      poll(&ended, 1, kOrphanMilliseconds);
  }
  unlink(note.c_str());
}

Child::~Child() {
  if (pid_ == 0) return;
  kill(-pid_, SIGKILL);
  Reap(pid_);
  unlink(note_.c_str());
}

Status Child::Finish() {
  const int code = Reap(std::exchange(pid_, 0));
  unlink(note_.c_str());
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
