#include "backend-xdp/hold/socket_owner.h"

#include <netinet/in.h>
// The kernel's headers must follow the C library's.
#include <linux/inet_diag.h>
#include <linux/netlink.h>
#include <linux/sock_diag.h>

#include <cstring>
#include <fstream>
#include <vector>

#include "backend-xdp/bpf/layout.h"
#include "common/files.h"

namespace beaver::backend {
namespace {

// The process may end at any moment, and then has nothing.
std::vector<Path> EntriesOf(const Path& folder) {
  std::vector<Path> entries;
  std::error_code error;
  for (std::filesystem::directory_iterator entry(folder, error), end; !error && entry != end;
       entry.increment(error)) {
    entries.push_back(entry->path());
  }
  return entries;
}

// By the link's text, since a stat could wait for the file's filesystem.
void AddSocketsOf(const Path& process, OwnSockets& sockets) {
  constexpr std::string_view kPrefix = "socket:[";
  for (const Path& descriptor : EntriesOf(process / "fd")) {
    std::array<char, 32> target{};
    if (readlink(descriptor.c_str(), target.data(), target.size() - 1) < 0) {
      sockets.some_hidden = sockets.some_hidden || errno == EACCES;
    } else if (std::string_view(target.data()).starts_with(kPrefix)) {
      sockets.inodes.insert(std::strtoull(&target[kPrefix.size()], nullptr, 10));
    }
  }
  for (const Path& thread : EntriesOf(process / "task")) {
    std::ifstream children(thread / "children");
    for (std::string child; children >> child;) AddSocketsOf("/proc/" + child, sockets);
  }
}

}  // namespace

SocketFinder::SocketFinder()
    : netlink_(socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_SOCK_DIAG)) {}

Status SocketFinder::Try() {
  for (const bool tcp : {true, false}) {
    const UniqueFd sample(socket(AF_INET, (tcp ? SOCK_STREAM : SOCK_DGRAM) | SOCK_CLOEXEC, 0));
    sockaddr_storage storage = Endpoint{IpAddress::FromV4(INADDR_LOOPBACK)}.ToSockaddr();
    auto* address = reinterpret_cast<sockaddr*>(&storage);
    socklen_t size = sizeof storage;
    if (bind(sample.get(), address, size) != 0 || (tcp && listen(sample.get(), 0) != 0) ||
        getsockname(sample.get(), address, &size) != 0) {
      return ErrnoError("cannot open a socket on loopback");
    }
    const Endpoint bound = Endpoint::FromSockaddr(storage);
    if (!Find(tcp ? IPPROTO_TCP : IPPROTO_UDP, bound, bound)) {
      return Failure(
          "cannot look up sockets, which needs the kernel modules tcp_diag and udp_diag");
    }
  }
  return OkStatus();
}

// The kernel handles a request within the send, so its answer is there without waiting.
std::optional<SocketInode> SocketFinder::Find(uint8_t protocol, const Endpoint& one,
                                              const Endpoint& other) {
  struct {
    nlmsghdr header;
    inet_diag_req_v2 body;
  } request{{sizeof request, SOCK_DIAG_BY_FAMILY, NLM_F_REQUEST},
            {.sdiag_family = static_cast<uint8_t>(one.address.family()),
             .sdiag_protocol = protocol,
             .id = {.idiag_sport = htons(one.port),
                    .idiag_dport = htons(other.port),
                    .idiag_if = BEAVER_LOOPBACK_DEVICE,
                    .idiag_cookie = {INET_DIAG_NOCOOKIE, INET_DIAG_NOCOOKIE}}}};
  std::memcpy(request.body.id.idiag_src, one.address.wire().data(), one.address.wire().size());
  std::memcpy(request.body.id.idiag_dst, other.address.wire().data(), other.address.wire().size());
  struct {
    nlmsghdr header;
    inet_diag_msg body;
  } answer{};
  if (send(netlink_.get(), &request, sizeof request, 0) < 0 ||
      recv(netlink_.get(), &answer, sizeof answer, MSG_DONTWAIT) != sizeof answer ||
      answer.header.nlmsg_type != SOCK_DIAG_BY_FAMILY || answer.body.idiag_inode == 0) {
    return std::nullopt;
  }
  return answer.body.idiag_inode;
}

OwnSockets OwnSockets::List() {
  OwnSockets sockets;
  AddSocketsOf("/proc/self", sockets);
  return sockets;
}

}  // namespace beaver::backend
