#include "backend-xdp/hold/socket_owner.h"

#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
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
void AddIfSocket(const Path& descriptor, OwnSockets& sockets) {
  constexpr std::string_view kPrefix = "socket:[";
  std::array<char, 32> target{};
  if (readlink(descriptor.c_str(), target.data(), target.size() - 1) < 0) {
    sockets.some_hidden = sockets.some_hidden || errno == EACCES;
  } else if (std::string_view(target.data()).starts_with(kPrefix)) {
    sockets.inodes.insert(std::strtoull(&target[kPrefix.size()], nullptr, 10));
  }
}

void AddSocketsOfTree(const std::string& pid, OwnSockets& sockets) {
  const Path process = "/proc/" + pid;
  for (const Path& descriptor : EntriesOf(process / "fd")) AddIfSocket(descriptor, sockets);
  for (const Path& thread : EntriesOf(process / "task")) {
    std::ifstream children(thread / "children");
    for (std::string child; children >> child;) AddSocketsOfTree(child, sockets);
  }
}

struct DiagRequest {
  DiagRequest(uint8_t protocol, const Endpoint& one, const Endpoint& other)
      : body{.sdiag_family = static_cast<uint8_t>(one.address.family()),
             .sdiag_protocol = protocol,
             .id = {.idiag_sport = htons(one.port),
                    .idiag_dport = htons(other.port),
                    .idiag_if = BEAVER_LOOPBACK_DEVICE,
                    .idiag_cookie = {INET_DIAG_NOCOOKIE, INET_DIAG_NOCOOKIE}}} {
    std::memcpy(body.id.idiag_src, one.address.wire().data(), one.address.wire().size());
    std::memcpy(body.id.idiag_dst, other.address.wire().data(), other.address.wire().size());
  }

  nlmsghdr header{sizeof(DiagRequest), SOCK_DIAG_BY_FAMILY, NLM_F_REQUEST};
  inet_diag_req_v2 body;
};

// The first socket in the answer. The kernel handles a request within the send, so that is there
// without waiting.
std::optional<inet_diag_msg> Ask(const UniqueFd& netlink, const DiagRequest& request) {
  struct {
    nlmsghdr header;
    inet_diag_msg body;
  } answer{};
  if (send(netlink.get(), &request, sizeof request, 0) < 0 ||
      recv(netlink.get(), &answer, sizeof answer, MSG_DONTWAIT) != sizeof answer ||
      answer.header.nlmsg_type != SOCK_DIAG_BY_FAMILY || answer.body.idiag_inode == 0) {
    return std::nullopt;
  }
  return answer.body;
}

UniqueFd OpenDiag() {
  return UniqueFd(socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_SOCK_DIAG));
}

}  // namespace

SocketFinder::SocketFinder() : netlink_(OpenDiag()) {}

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

std::optional<SocketInode> SocketFinder::Find(uint8_t protocol, const Endpoint& one,
                                              const Endpoint& other) {
  const std::optional<inet_diag_msg> found = Ask(netlink_, {protocol, one, other});
  return found ? std::optional(found->idiag_inode) : std::nullopt;
}

// The kernel picks by port and state. The rest of its list goes with the socket that asked.
std::optional<SocketInode> SocketFinder::FindConnecting(const Endpoint& from) {
  DiagRequest request(IPPROTO_TCP, from, {});
  request.header.nlmsg_flags |= NLM_F_DUMP;
  request.body.idiag_states = 1 << TCP_SYN_SENT;
  const std::optional<inet_diag_msg> found = Ask(OpenDiag(), request);
  const bool matches = found && std::memcmp(found->id.idiag_src, request.body.id.idiag_src,
                                            from.address.wire().size()) == 0;
  return matches ? std::optional(found->idiag_inode) : std::nullopt;
}

// What the agent has inherited may be the service's too, and is not closed on exec.
OwnSockets OwnSockets::List(std::span<const pid_t> commands) {
  OwnSockets sockets;
  for (const Path& descriptor : EntriesOf("/proc/self/fd")) {
    if (fcntl(std::stoi(descriptor.filename()), F_GETFD) == FD_CLOEXEC)
      AddIfSocket(descriptor, sockets);
  }
  for (const pid_t command : commands) AddSocketsOfTree(std::to_string(command), sockets);
  return sockets;
}

}  // namespace beaver::backend
