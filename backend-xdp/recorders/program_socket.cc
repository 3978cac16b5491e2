#include "backend-xdp/recorders/program_socket.h"

#include <grp.h>
#include <sys/stat.h>
#include <sys/un.h>

#include "backend-xdp/libbeaver/wire.h"

namespace beaver::backend {

Path AppSocket(const Settings& settings) {
  return settings.member.run_dir / Path(wire::kDefaultSocket).filename();
}

StatusOr<UniqueFd> ListenForPrograms(const Settings& settings, const Path& path) {
  sockaddr_un address{.sun_family = AF_UNIX};
  if (path.native().size() >= sizeof address.sun_path)
    return Invalid("run_dir is too long a path to hold a socket");
  path.native().copy(address.sun_path, sizeof address.sun_path - 1);
  const group* owner =
      settings.socket_group.empty() ? nullptr : getgrnam(settings.socket_group.c_str());
  if (owner == nullptr && !settings.socket_group.empty()) {
    return Failure("socket_group: there is no group {}", Quoted(settings.socket_group));
  }
  unlink(path.c_str());
  UniqueFd listener(socket(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  if (bind(listener.get(), reinterpret_cast<sockaddr*>(&address), sizeof address) != 0 ||
      chmod(path.c_str(), 0660) != 0 ||
      (owner != nullptr && chown(path.c_str(), -1, owner->gr_gid) != 0) ||
      listen(listener.get(), SOMAXCONN) != 0) {
    return ErrnoError("cannot listen on {}", path.native());
  }
  return listener;
}

}  // namespace beaver::backend
