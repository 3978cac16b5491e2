#include "backend-xdp/host/tcp_sockets.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
// The kernel's headers must follow the C library's.
#include <libmnl/libmnl.h>
#include <linux/inet_diag.h>
#include <linux/sock_diag.h>

namespace beaver::backend {
namespace {

using DiagSocket = std::unique_ptr<mnl_socket, decltype(&mnl_socket_close)>;

Endpoint EndOf(uint8_t family, const __be32* address, __be16 port) {
  return {IpAddress::FromWire(
              {reinterpret_cast<const uint8_t*>(address), family == AF_INET ? 4U : 16U}),
          ntohs(port)};
}

TcpSocket Describe(const inet_diag_msg& one) {
  return {EndOf(one.idiag_family, one.id.idiag_src, one.id.idiag_sport),
          EndOf(one.idiag_family, one.id.idiag_dst, one.id.idiag_dport),
          one.idiag_state == TCP_FIN_WAIT2 && one.idiag_inode == 0};
}

using OnSocket = std::function<void(const inet_diag_msg&)>;

// Passes each socket in the answer to `found`. Returns an errno, or zero.
int AskKernel(const DiagSocket& socket, uint16_t type, uint16_t flags, const inet_diag_req_v2& body,
              OnSocket found) {
  struct {
    nlmsghdr header;
    inet_diag_req_v2 body;
  } request{{sizeof request, type, static_cast<uint16_t>(NLM_F_REQUEST | flags)}, body};
  if (mnl_socket_sendto(socket.get(), &request, sizeof request) < 0) return errno;
  const auto keep = [](const nlmsghdr* message, void* to) {
    (*static_cast<OnSocket*>(to))(
        *static_cast<const inet_diag_msg*>(mnl_nlmsg_get_payload(message)));
    return MNL_CB_OK;
  };
  alignas(nlmsghdr) std::array<char, 32768> buffer;
  while (true) {
    const ssize_t size = mnl_socket_recvfrom(socket.get(), buffer.data(), buffer.size());
    const int result =
        size < 0 ? MNL_CB_ERROR : mnl_cb_run(buffer.data(), size, 0, 0, keep, &found);
    if (result != MNL_CB_OK) return result == MNL_CB_STOP ? 0 : errno;
  }
}

StatusOr<DiagSocket> ListSockets(const OnSocket& found) {
  DiagSocket socket(mnl_socket_open2(NETLINK_SOCK_DIAG, SOCK_CLOEXEC), mnl_socket_close);
  if (!socket) return ErrnoError("cannot list the connections");
  constexpr uint32_t kLive = ~(1U << TCP_LISTEN | 1U << TCP_TIME_WAIT | 1U << TCP_CLOSE) & 0xfff;
  for (const uint8_t family : {AF_INET, AF_INET6}) {
    const int error = AskKernel(
        socket, SOCK_DIAG_BY_FAMILY, NLM_F_DUMP,
        {.sdiag_family = family, .sdiag_protocol = IPPROTO_TCP, .idiag_states = kLive}, found);
    if (error != 0)
      return SystemError(error,
                         "cannot list the connections, which needs the kernel module tcp_diag");
  }
  return socket;
}

}  // namespace

Status VisitTcpSockets(const std::function<void(const TcpSocket&)>& visit) {
  return ListSockets([&](const inet_diag_msg& one) { visit(Describe(one)); }).status();
}

Status ResetTcpSockets(const std::function<bool(const TcpSocket&)>& choose) {
  std::vector<inet_diag_msg> chosen;
  ASSIGN_OR_RETURN(const DiagSocket socket, ListSockets([&](const inet_diag_msg& one) {
                     if (choose(Describe(one))) chosen.push_back(one);
                   }));
  for (const inet_diag_msg& one : chosen) {
    const int error =
        AskKernel(socket, SOCK_DESTROY, NLM_F_ACK,
                  {.sdiag_family = one.idiag_family, .sdiag_protocol = IPPROTO_TCP, .id = one.id},
                  [](const inet_diag_msg&) {});
    // One that has closed meanwhile is gone, or is in a state that cannot be destroyed.
    const bool closing = one.idiag_state != TCP_ESTABLISHED && error == EOPNOTSUPP;
    if (error != 0 && error != ENOENT && error != ESTALE && !closing)
      return SystemError(error, "cannot reset a connection, which needs CONFIG_INET_DIAG_DESTROY");
  }
  return OkStatus();
}

}  // namespace beaver::backend
