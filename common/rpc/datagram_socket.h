#pragma once

#include <optional>

#include "common/counters.h"
#include "common/rpc/datagram_keys.h"
#include "common/udp_socket.h"

namespace beaver {

// A UDP socket that speaks control datagrams and counts those that it drops. It belongs to one
// thread, but any may read the counters and set the keys. A handler must drop what names an unknown
// member, since no key has checked that.
class DatagramSocket {
 public:
  explicit DatagramSocket(UdpSocket socket) : socket_(std::move(socket)) {}

  // INIT and PROBE get a ticket, so that Departure can tell which sending an answer is to.
  void Send(Datagram datagram, const Endpoint& to) {
    if (std::holds_alternative<Init>(datagram.body) ||
        std::holds_alternative<Probe>(datagram.body)) {
      datagram.ticket = socket_.next_ticket();
      socket_.SendTimed(Sealed(datagram), to);
    } else {
      socket_.Send(Sealed(datagram), to);
    }
  }

  // For RECEIPT and ACK. Returns a ticket of this socket's own, for Departure.
  uint64_t SendAnswer(const Datagram& answer, const Endpoint& to) {
    const uint64_t ticket = socket_.next_ticket();
    socket_.SendTimed(Sealed(answer), to);
    return ticket;
  }

  std::optional<Timestamp> Departure(uint64_t ticket) { return socket_.Departure(ticket); }

  // Passes waiting datagrams to `handle(datagram, envelope)`, which returns a reason if it drops
  // one. Takes a bounded number, so that a flood cannot starve the rest of an event loop.
  template <typename Handler>
  void ReceiveSome(Handler handle, int most = 64) {
    for (int i = 0; i < most; ++i) {
      const auto received = socket_.Receive();
      if (!received) return;
      const auto decoded = Decode(received->bytes);
      const auto* datagram = std::get_if<Datagram>(&decoded);
      std::optional<DatagramDrop> drop = datagram != nullptr
                                             ? keys_.Open(datagram->member, received->bytes)
                                             : std::get<DatagramDrop>(decoded);
      if (!drop) drop = handle(*datagram, *received);
      if (drop) drops_.Add(*drop);
    }
  }

  int fd() const { return socket_.fd(); }
  const Counters<DatagramDrop>& drops() const { return drops_; }
  DatagramKeys& keys() { return keys_; }

 private:
  std::vector<uint8_t> Sealed(const Datagram& datagram) {
    std::vector<uint8_t> bytes = Encode(datagram);
    keys_.Seal(datagram.member, bytes);
    return bytes;
  }

  UdpSocket socket_;
  DatagramKeys keys_;
  Counters<DatagramDrop> drops_;
};

}  // namespace beaver
