#pragma once

#include "common/event_loop.h"
#include "common/udp_socket.h"

namespace beaver::backend {

// The backend's end of calibration. It has a socket only while the controller asks for one.
class EchoServer {
 public:
  explicit EchoServer(EventLoop& loop) : loop_(loop) {}

  void Serve(const std::optional<Endpoint>& local, const std::string& name);

 private:
  void Answer();

  EventLoop& loop_;
  std::optional<Endpoint> local_;
  std::optional<UdpSocket> socket_;
  uint64_t name_hash_ = 0;
};

}  // namespace beaver::backend
