#include "backend-xdp/agent/echo_server.h"

#include <spdlog/spdlog.h>

#include "common/numbers.h"
#include "proto/wire/echo.h"

namespace beaver::backend {

void EchoServer::Serve(const std::optional<Endpoint>& local, const std::string& name) {
  if (local == std::exchange(local_, local)) return;
  if (socket_) loop_.Forget(socket_->fd());
  socket_.reset();
  if (!local) return;
  StatusOr<UdpSocket> socket = UdpSocket::Bind(*local);
  if (!socket.ok()) {
    spdlog::warn("cannot take part in calibration: {}", Message(socket.status()));
    return;
  }
  socket_.emplace(*std::move(socket));
  socket_->UseSoftwareStamps().IgnoreError();
  name_hash_ = std::hash<std::string>()(name) | 1;
  loop_.Watch(socket_->fd(), [this] { Answer(); });
}

void EchoServer::Answer() {
  const auto received = socket_->Receive();
  EchoBytes bytes{};
  if (!received || received->bytes.size() != bytes.size() ||
      LoadBig<uint64_t>(&received->bytes[kEchoBackendOffset]) != 0) {
    return;
  }
  std::ranges::copy(received->bytes, bytes.begin());
  StoreBig(&bytes[kEchoBackendOffset], name_hash_);
  StoreBig<uint64_t>(&bytes[kEchoHeldOffset],
                     (Kernel::Real().RawTime() - received->arrival.time).count());
  socket_->Send(bytes, received->from);
}

}  // namespace beaver::backend
