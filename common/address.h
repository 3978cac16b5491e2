// Network addresses as small value types. Each holds IPv4 or IPv6.
#pragma once

#include <sys/socket.h>

#include <array>
#include <compare>
#include <cstdint>
#include <span>
#include <string>
#include <string_view>

#include "common/status.h"

namespace beaver {

// IPv4 addresses are stored IPv4-mapped (::ffff:a.b.c.d), as the BPF maps and datagrams hold them.
class IpAddress {
 public:
  using Bytes = std::array<uint8_t, 16>;

  IpAddress() = default;  // "::"
  explicit IpAddress(const Bytes& bytes) : bytes_(bytes) {}
  static IpAddress FromV4(uint32_t host_order);
  static StatusOr<IpAddress> Parse(std::string_view text);

  bool is_v4() const;
  uint32_t v4() const;  // In host order. Requires is_v4().
  const Bytes& bytes() const { return bytes_; }
  int family() const { return is_v4() ? AF_INET : AF_INET6; }

  // As it stands in a packet: 4 or 16 bytes.
  static IpAddress FromWire(std::span<const uint8_t> wire);
  std::span<const uint8_t> wire() const { return std::span(bytes_).subspan(is_v4() ? 12 : 0); }
  // False for the unspecified, loopback, multicast and broadcast addresses.
  bool IsUnicast() const;
  bool IsLinkLocalV6() const { return bytes_[0] == 0xfe && (bytes_[1] & 0xc0) == 0x80; }
  std::string ToString() const;

  auto operator<=>(const IpAddress&) const = default;

 private:
  Bytes bytes_{};
};

// An address with a prefix length: a subnet, or a host's address on its subnet.
struct Prefix {
  // A bare address means that host alone.
  static StatusOr<Prefix> Parse(std::string_view text);

  IpAddress::Bytes Mask() const;  // Over the 16-byte form.
  bool Contains(const IpAddress& other) const;
  Prefix Subnet() const;  // With the host's bits cleared.
  std::string ToString() const;
  auto operator<=>(const Prefix&) const = default;

  IpAddress address;
  int length = 0;  // Up to 32 for IPv4, 128 for IPv6.
};

struct Endpoint {
  // "192.0.2.1:80" or "[2001:db8::1]:80".
  static StatusOr<Endpoint> Parse(std::string_view text);
  static Endpoint FromSockaddr(const sockaddr_storage& storage);

  sockaddr_storage ToSockaddr() const;
  std::string ToString() const;
  auto operator<=>(const Endpoint&) const = default;

  IpAddress address;
  uint16_t port = 0;
};

// A host name or address, with a port.
struct HostPort {
  static StatusOr<HostPort> Parse(std::string_view text);

  StatusOr<Endpoint> Resolve() const;  // May block on DNS.
  std::string ToString() const;

  std::string host;
  uint16_t port = 0;
};

// For the servers of libraries, which do not say why they cannot listen.
Status CheckTcpPortFree(const Endpoint& endpoint);

using MacAddress = std::array<uint8_t, 6>;

}  // namespace beaver
