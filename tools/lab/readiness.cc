#include "tools/lab/readiness.h"

#include <sys/socket.h>
#include <sys/un.h>

#include <array>

namespace beaver::lab {

StatusOr<Readiness> Readiness::Listen(const Path& path, std::string daemon) {
  sockaddr_un address{.sun_family = AF_UNIX};
  if (path.native().size() >= sizeof address.sun_path)
    return Invalid("{} is too long a path for a socket", path.native());
  path.native().copy(address.sun_path, sizeof address.sun_path);
  unlink(path.c_str());
  UniqueFd fd(socket(AF_UNIX, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  if (bind(fd.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0)
    return ErrnoError("cannot listen on {}", path.native());
  return Readiness(std::move(fd), std::move(daemon));
}

Status Readiness::Check() {
  std::array<char, 64> word{};
  while (socket_.valid()) {
    const ssize_t size = recv(socket_.get(), word.data(), word.size(), 0);
    if (size < 0) return Failure("{} is still starting", daemon_);
    if (std::string_view(word.data(), size) == "READY=1") socket_ = {};
  }
  return OkStatus();
}

}  // namespace beaver::lab
