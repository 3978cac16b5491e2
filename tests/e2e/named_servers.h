// A lab whose backends answer any bytes with their names, on connections that stay open.
#pragma once

#include <poll.h>

#include <map>

#include "tests/e2e/lab_fixture.h"
#include "tests/e2e/sockets.h"
#include "tests/support/packets.h"

namespace beaver::test {

class NamedServer {
 public:
  NamedServer(UniqueFd bound, std::string name) : name_(std::move(name)) {
    listen(bound.get(), SOMAXCONN);
    sockets_.push_back(std::move(bound));
    thread_ = std::jthread([this](const std::stop_token& stop) {
      while (!stop.stop_requested()) Serve();
    });
  }

  void CloseListener() { listens_ = false; }

 private:
  void Serve() {
    if (!listens_) sockets_.front() = UniqueFd();
    std::vector<pollfd> waits;
    for (const UniqueFd& socket : sockets_) waits.push_back({socket.get(), POLLIN});
    poll(waits.data(), waits.size(), 20);
    if (waits[0].revents != 0)
      sockets_.emplace_back(accept4(waits[0].fd, nullptr, nullptr, SOCK_CLOEXEC));
    for (size_t i = 1; i < waits.size(); ++i) {
      std::array<char, 64> bytes;
      if (waits[i].revents != 0 &&
          (recv(waits[i].fd, bytes.data(), bytes.size(), 0) <= 0 ||
           send(waits[i].fd, name_.data(), name_.size(), MSG_NOSIGNAL) < 0))
        sockets_[i] = UniqueFd();
    }
  }

  const std::string name_;
  std::vector<UniqueFd> sockets_;  // The first listens.
  std::atomic<bool> listens_ = true;
  std::jthread thread_;
};

class NamedServersTest : public LabTest {
 protected:
  using Tally = std::map<std::string, int>;

  // The lab's service is on port 80.
  void StartNamed(lab::Spec spec = {}, uint16_t port = 80) {
    spec.app = "none";
    StartLab(Roomy(spec));
    for (int i = 0; i < spec.backends && port != 0; ++i) {
      const std::string host = fmt::format("backend{}", i);
      named_.emplace_back(Bound(OpenSocket(lab(), host, SOCK_STREAM), {IpAddress::FromV4(0), port}),
                          host);
    }
  }

  // Each closes with a reset, so its port is free at once.
  std::vector<UniqueFd> Dial(int count = 45, uint16_t first_port = 0, int type = SOCK_STREAM,
                             const Endpoint& to = {Ip(kVip), 80}) const {
    std::vector<UniqueFd> sockets;
    for (int i = 0; i < count; ++i) {
      UniqueFd socket = OpenSocket(lab(), "client", type, to.address.family());
      const int on = 1;
      const linger at_once{1, 0};
      setsockopt(socket.get(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
      setsockopt(socket.get(), SOL_SOCKET, SO_LINGER, &at_once, sizeof at_once);
      if (first_port != 0)
        socket = Bound(std::move(socket), {Ip(to.address.is_v4() ? "198.19.0.2" : "2001:db8:19::2"),
                                           static_cast<uint16_t>(first_port + i)});
      sockets.push_back(Connected(std::move(socket), to));
    }
    return sockets;
  }

  static Tally Answers(const std::vector<UniqueFd>& sockets) {
    Tally tally;
    for (const UniqueFd& socket : sockets) SendText(socket, "?");
    for (const UniqueFd& socket : sockets) ++tally[ReceiveOnce(socket)];
    return tally;
  }

  void AwaitAllServing() const {
    for (int i = 0; i < lab().spec().backends; ++i)
      AwaitPool(fmt::format("backend{}", i), v1::POOL_STATE_SERVING);
  }

  std::deque<NamedServer> named_;
};

}  // namespace beaver::test
