#pragma once

#include <array>
#include <optional>
#include <span>

#include "common/address.h"
#include "common/unique_fd.h"

namespace beaver {

// A bound, non-blocking UDP socket for small datagrams.
class UdpSocket {
 public:
  struct Received {
    std::span<const uint8_t> bytes;  // Valid until the next Receive.
    Endpoint from;
  };

  static StatusOr<UdpSocket> Bind(const Endpoint& local);

  // Best effort, as UDP is: returns whether the kernel took the datagram.
  bool Send(std::span<const uint8_t> bytes, const Endpoint& to) const;
  std::optional<Received> Receive();

  int fd() const { return fd_.get(); }

 private:
  explicit UdpSocket(UniqueFd fd) : fd_(std::move(fd)) {}

  UniqueFd fd_;
  std::array<uint8_t, 2048> buffer_{};
};

// The address that this host sends from to reach `remote`. Sends nothing.
StatusOr<IpAddress> SourceAddressTowards(const Endpoint& remote);

}  // namespace beaver
