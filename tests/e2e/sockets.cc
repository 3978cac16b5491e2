#include "tests/e2e/sockets.h"

#include <random>

#include "tests/support/matchers.h"

namespace beaver::test {
namespace {

constexpr size_t kLargestRead = 65536;

const sockaddr* AsSockaddr(const sockaddr_storage& storage) {
  return reinterpret_cast<const sockaddr*>(&storage);
}

Endpoint EndOf(const UniqueFd& socket, int (*ask)(int, sockaddr*, socklen_t*)) {
  sockaddr_storage address{};
  socklen_t size = sizeof address;
  if (ask(socket.get(), reinterpret_cast<sockaddr*>(&address), &size) != 0)
    Must(ErrnoError("a socket's address"));
  return Endpoint::FromSockaddr(address);
}

}  // namespace

UniqueFd OpenSocket(const lab::Lab& lab, const std::string& host, int type, int family) {
  UniqueFd fd;
  Must(lab.Enter(host, [&] {
    fd = UniqueFd(socket(family, type | SOCK_CLOEXEC, 0));
    return fd.valid() ? OkStatus() : ErrnoError("socket");
  }));
  const timeval limit{.tv_sec = 60};
  for (const int option : {SO_RCVTIMEO, SO_SNDTIMEO}) {
    setsockopt(fd.get(), SOL_SOCKET, option, &limit, sizeof limit);
  }
  return fd;
}

UniqueFd Bound(UniqueFd socket, const Endpoint& local) {
  if (bind(socket.get(), AsSockaddr(local.ToSockaddr()), sizeof(sockaddr_storage)) != 0) {
    Must(ErrnoError("bind to {}", local.ToString()));
  }
  return socket;
}

UniqueFd Connected(UniqueFd socket, const Endpoint& remote) {
  if (connect(socket.get(), AsSockaddr(remote.ToSockaddr()), sizeof(sockaddr_storage)) != 0) {
    Must(ErrnoError("connect to {}", remote.ToString()));
  }
  return socket;
}

void SendText(const UniqueFd& socket, std::string_view text) {
  do {
    const ssize_t size = send(socket.get(), text.data(), text.size(), MSG_NOSIGNAL);
    if (size < 0 && errno != EINTR) Must(ErrnoError("send"));
    if (size > 0) text.remove_prefix(size);
  } while (!text.empty());
}

std::string ReceiveOnce(const UniqueFd& socket) {
  std::array<char, kLargestRead> buffer;
  const ssize_t size = TEMP_FAILURE_RETRY(recv(socket.get(), buffer.data(), buffer.size(), 0));
  if (size < 0) Must(ErrnoError("recv"));
  return {buffer.data(), static_cast<size_t>(size)};
}

std::string ReceiveToEnd(const UniqueFd& socket) {
  std::string all;
  for (std::string part; !(part = ReceiveOnce(socket)).empty();) all += part;
  return all;
}

TestServer::TestServer(const lab::Lab& lab, const std::string& host, int type,
                       const Endpoint& local, Handler handler)
    : socket_(Bound(OpenSocket(lab, host, type, local.address.family()), local)),
      handler_(std::move(handler)) {
  if (type == SOCK_STREAM) listen(socket_.get(), SOMAXCONN);
  thread_ = std::jthread([this, type](const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      try {
        type == SOCK_STREAM ? ServeConnections() : ServeDatagrams();
      } catch (const std::exception& error) {
        ADD_FAILURE() << error.what();
      }
    }
  });
}

TestServer::~TestServer() {
  thread_.request_stop();
  shutdown(socket_.get(), SHUT_RDWR);
}

void TestServer::ServeDatagrams() {
  std::array<char, kLargestRead> buffer;
  sockaddr_storage peer{};
  socklen_t peer_size = sizeof peer;
  const ssize_t size = recvfrom(socket_.get(), buffer.data(), buffer.size(), 0,
                                reinterpret_cast<sockaddr*>(&peer), &peer_size);
  if (size <= 0) return;
  const std::string reply = handler_(std::string(buffer.data(), size));
  sendto(socket_.get(), reply.data(), reply.size(), 0, AsSockaddr(peer), peer_size);
}

void TestServer::ServeConnections() {
  const UniqueFd connection(accept4(socket_.get(), nullptr, nullptr, SOCK_CLOEXEC));
  if (connection.valid()) SendText(connection, handler_(ReceiveToEnd(connection)));
}

std::string RandomText(size_t size) {
  std::mt19937 random(size);
  std::string text(size, 0);
  for (char& c : text) c = static_cast<char>(random());
  return text;
}

Endpoint LocalEnd(const UniqueFd& socket) { return EndOf(socket, getsockname); }
Endpoint RemoteEnd(const UniqueFd& socket) { return EndOf(socket, getpeername); }

std::string Ask(const lab::Lab& lab, const std::string& host, int type, const Endpoint& server,
                std::string_view request) {
  const UniqueFd socket = Connected(OpenSocket(lab, host, type, server.address.family()), server);
  SendText(socket, request);
  if (type == SOCK_DGRAM) return ReceiveOnce(socket);
  shutdown(socket.get(), SHUT_WR);
  return ReceiveToEnd(socket);
}

}  // namespace beaver::test
