// Finds out whether a socket on this host is the agent's, or one of its commands'.
#pragma once

#include <optional>
#include <set>

#include "common/address.h"
#include "common/unique_fd.h"

namespace beaver::backend {

using SocketInode = uint64_t;

// Asks the kernel which socket has an address. One lookup takes microseconds, however many sockets
// there are.
class SocketFinder {
 public:
  SocketFinder();

  // Whether the kernel can answer. It also loads the modules for that, which takes a while.
  Status Try();

  // The TCP or UDP socket, at one end, that the two endpoints lead to over loopback. Which end
  // depends on the protocol, so ask both ways round.
  std::optional<SocketInode> Find(uint8_t protocol, const Endpoint& one, const Endpoint& other);

  // The TCP socket that is connecting from there. This finds one whose destination NAT has changed,
  // but has to look through them all.
  static std::optional<SocketInode> FindConnecting(const Endpoint& from);

 private:
  UniqueFd netlink_;
};

struct OwnSockets {
  // Those that this process has opened, and those of `commands` and their descendants, as they are
  // now. Its other children do not count: a script may have started the service, and then become
  // the agent.
  static OwnSockets List(std::span<const pid_t> commands);

  std::set<SocketInode> inodes;
  bool some_hidden = false;  // A descendant runs as another user, and we lack CAP_SYS_PTRACE.
};

}  // namespace beaver::backend
