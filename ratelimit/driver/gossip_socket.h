#pragma once

#include "common/event_loop.h"
#include "common/udp_socket.h"
#include "ratelimit/keyring.h"

namespace beaver::ratelimit {

// The UDP socket of a limiter or a server. Use it on its loop only.
class GossipSocket {
 public:
  // `on_datagram` runs for each of a batch, and then `after_batch`.
  GossipSocket(EventLoop& loop, UdpSocket socket, const Keyring& keyring,
               std::function<void(std::string_view)> on_datagram, EventLoop::Task after_batch)
      : loop_(loop), socket_(std::move(socket)), keyring_(keyring) {
    loop.Watch(socket_.fd(),
               [this, on_datagram = std::move(on_datagram), after_batch = std::move(after_batch)] {
                 constexpr int kBatch = 256;
                 for (int i = 0; i < kBatch; ++i) {
                   const std::optional<UdpSocket::Received> received = socket_.Receive();
                   if (!received) break;
                   on_datagram({reinterpret_cast<const char*>(received->bytes.data()),
                                received->bytes.size()});
                 }
                 after_batch();
               });
  }
  ~GossipSocket() { loop_.Forget(socket_.fd()); }

  void Send(const std::vector<Sealed>& datagrams) {
    for (const auto& [to, bytes] : datagrams) {
      const std::optional<Endpoint> endpoint = keyring_.EndpointOf(to);
      if (endpoint &&
          socket_.Send({reinterpret_cast<const uint8_t*>(bytes.data()), bytes.size()}, *endpoint))
        sent_bytes_ += bytes.size();
    }
  }

  uint64_t sent_bytes() const { return sent_bytes_; }

 private:
  EventLoop& loop_;
  UdpSocket socket_;
  const Keyring& keyring_;
  uint64_t sent_bytes_ = 0;
};

}  // namespace beaver::ratelimit
