#include "common/udp_socket.h"

namespace beaver {

StatusOr<UdpSocket> UdpSocket::Bind(const Endpoint& local) {
  const sockaddr_storage address = local.ToSockaddr();
  UniqueFd fd(socket(address.ss_family, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  if (!fd.valid() ||
      bind(fd.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0) {
    return ErrnoError("cannot listen on UDP {}", local.ToString());
  }
  // Room for one answer from each of thousands of members. The kernel caps it at rmem_max.
  const int buffer_bytes = 8 << 20;
  setsockopt(fd.get(), SOL_SOCKET, SO_RCVBUF, &buffer_bytes, sizeof buffer_bytes);
  return UdpSocket(std::move(fd));
}

bool UdpSocket::Send(std::span<const uint8_t> bytes, const Endpoint& to) const {
  const sockaddr_storage address = to.ToSockaddr();
  return sendto(fd(), bytes.data(), bytes.size(), 0, reinterpret_cast<const sockaddr*>(&address),
                sizeof address) >= 0;
}

std::optional<UdpSocket::Received> UdpSocket::Receive() {
  sockaddr_storage from{};
  socklen_t from_size = sizeof from;
  const ssize_t size = recvfrom(fd(), buffer_.data(), buffer_.size(), 0,
                                reinterpret_cast<sockaddr*>(&from), &from_size);
  if (size < 0) return std::nullopt;
  return Received{std::span(buffer_).first(size), Endpoint::FromSockaddr(from)};
}

StatusOr<IpAddress> SourceAddressTowards(const Endpoint& remote) {
  sockaddr_storage address = remote.ToSockaddr();
  socklen_t size = sizeof address;
  const UniqueFd fd(socket(address.ss_family, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  if (connect(fd.get(), reinterpret_cast<const sockaddr*>(&address), size) != 0 ||
      getsockname(fd.get(), reinterpret_cast<sockaddr*>(&address), &size) != 0) {
    return ErrnoError("no route to {}", remote.address.ToString());
  }
  return Endpoint::FromSockaddr(address).address;
}

}  // namespace beaver
