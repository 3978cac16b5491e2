#include "common/kernel.h"

#include <fcntl.h>
#include <sys/ioctl.h>

namespace beaver {

Kernel& Kernel::Real() {
  static Kernel kernel;
  return kernel;
}

std::optional<Nanos> Kernel::ReadClock(clockid_t clock) {
  timespec time{};
  if (clock_gettime(clock, &time) != 0) return std::nullopt;
  return FromTimespec(time);
}

UniqueFd Kernel::Open(const Path& path) {
  return UniqueFd(open(path.c_str(), O_RDONLY | O_CLOEXEC));
}

int Kernel::Ioctl(int fd, uint64_t request, void* argument) { return ioctl(fd, request, argument); }

int Kernel::SetOption(int fd, int level, int name, int value) {
  return setsockopt(fd, level, name, &value, sizeof value);
}

ssize_t Kernel::Send(int fd, const msghdr& message) { return sendmsg(fd, &message, 0); }

ssize_t Kernel::Receive(int fd, msghdr& message, int flags) { return recvmsg(fd, &message, flags); }

}  // namespace beaver
