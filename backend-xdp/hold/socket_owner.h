// Finds out whether a socket on this host is this process's, or a descendant's.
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

 private:
  UniqueFd netlink_;
};

struct OwnSockets {
  // Of this process and all its descendants, as they are now.
  static OwnSockets List();

  std::set<SocketInode> inodes;
  bool some_hidden = false;  // A descendant runs as another user, and we lack CAP_SYS_PTRACE.
};

}  // namespace beaver::backend
