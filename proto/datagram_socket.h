#pragma once

#include <optional>

#include "common/counters.h"
#include "common/udp_socket.h"
#include "proto/datagram.h"

namespace beaver {

// A UDP socket that speaks control datagrams and counts those that it drops. One thread receives;
// any thread may send or read the counters.
class DatagramSocket {
 public:
  explicit DatagramSocket(UdpSocket socket) : socket_(std::move(socket)) {}

  void Send(const Datagram& datagram, const Endpoint& to) const {
    socket_.Send(Encode(datagram), to);
  }

  // Passes waiting datagrams to `handle(datagram, from)`, which returns a reason if it drops one.
  // Takes a bounded number, so that a flood cannot starve the rest of an event loop.
  template <typename Handler>
  void ReceiveSome(Handler handle) {
    constexpr int kBatch = 64;
    for (int i = 0; i < kBatch; ++i) {
      const auto received = socket_.Receive();
      if (!received) return;
      const auto decoded = Decode(received->bytes);
      const auto* datagram = std::get_if<Datagram>(&decoded);
      const std::optional<DatagramDrop> drop =
          datagram != nullptr ? handle(*datagram, received->from) : std::get<DatagramDrop>(decoded);
      if (drop) drops_.Add(*drop);
    }
  }

  int fd() const { return socket_.fd(); }
  const Counters<DatagramDrop>& drops() const { return drops_; }

 private:
  UdpSocket socket_;
  Counters<DatagramDrop> drops_;
};

}  // namespace beaver
