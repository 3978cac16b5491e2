#pragma once

#include <sys/socket.h>

#include <optional>

#include "common/clock.h"
#include "common/files.h"

namespace beaver {

// The system calls behind packet timestamps, so that tests can stand in for a NIC and for clocks
// that jump. Each fails as the real call does, with errno.
class Kernel {
 public:
  static Kernel& Real();

  virtual ~Kernel() = default;

  virtual std::optional<Nanos> ReadClock(clockid_t clock);
  virtual UniqueFd Open(const Path& path);
  virtual int Ioctl(int fd, uint64_t request, void* argument);
  virtual int SetOption(int fd, int level, int name, int value);
  virtual ssize_t Send(int fd, const msghdr& message);
  virtual ssize_t Receive(int fd, msghdr& message, int flags);

  Nanos RawTime() { return *ReadClock(CLOCK_MONOTONIC_RAW); }
};

}  // namespace beaver
