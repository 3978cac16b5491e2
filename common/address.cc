#include "common/address.h"

#include <arpa/inet.h>
#include <netdb.h>

#include <algorithm>
#include <cstring>

#include "common/numbers.h"
#include "common/unique_fd.h"

namespace beaver {
namespace {

constexpr std::array<uint8_t, 12> kV4Mapped = {0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff};

}  // namespace

IpAddress IpAddress::FromV4(uint32_t host_order) {
  Bytes bytes{};
  std::copy(kV4Mapped.begin(), kV4Mapped.end(), bytes.begin());
  StoreBig(&bytes[kV4Mapped.size()], host_order);
  return IpAddress(bytes);
}

IpAddress IpAddress::FromWire(std::span<const uint8_t> wire) {
  IpAddress address = FromV4(0);
  std::ranges::copy_backward(wire, address.bytes_.end());
  return address;
}

StatusOr<IpAddress> IpAddress::Parse(std::string_view text) {
  const std::string terminated(text);
  if (terminated.find('\0') == std::string::npos) {
    Bytes bytes{};
    if (inet_pton(AF_INET, terminated.c_str(), bytes.data()) == 1) {
      return FromV4(LoadBig<uint32_t>(bytes.data()));
    }
    if (inet_pton(AF_INET6, terminated.c_str(), bytes.data()) == 1) return IpAddress(bytes);
  }
  return Invalid("{} is not an IP address", Quoted(text));
}

bool IpAddress::is_v4() const {
  return std::equal(kV4Mapped.begin(), kV4Mapped.end(), bytes_.begin());
}

uint32_t IpAddress::v4() const { return LoadBig<uint32_t>(&bytes_[kV4Mapped.size()]); }

bool IpAddress::IsUnicast() const {
  if (is_v4()) {
    const uint32_t first_octet = v4() >> 24;
    return first_octet != 0 && first_octet != 127 && first_octet < 224;
  }
  const bool unspecified_or_loopback =
      LoadBig<uint64_t>(bytes_.data()) == 0 && LoadBig<uint64_t>(&bytes_[8]) <= 1;
  return !unspecified_or_loopback && bytes_[0] != 0xff;
}

std::string IpAddress::ToString() const {
  std::array<char, INET6_ADDRSTRLEN> text{};
  return is_v4() ? inet_ntop(AF_INET, &bytes_[kV4Mapped.size()], text.data(), text.size())
                 : inet_ntop(AF_INET6, bytes_.data(), text.data(), text.size());
}

StatusOr<Prefix> Prefix::Parse(std::string_view text) {
  const size_t slash = text.find('/');
  ASSIGN_OR_RETURN(const IpAddress address, IpAddress::Parse(text.substr(0, slash)));
  const uint64_t longest = address.is_v4() ? 32 : 128;
  const auto length =
      slash == std::string_view::npos ? longest : ParseUnsigned(text.substr(slash + 1));
  if (!length || *length > longest) {
    return Invalid("{} needs a prefix length from 0 to {}", Quoted(text), longest);
  }
  return Prefix{address, static_cast<int>(*length)};
}

IpAddress::Bytes Prefix::Mask() const {
  IpAddress::Bytes mask{};
  int bits = length + (address.is_v4() ? 96 : 0);
  for (uint8_t& byte : mask) {
    byte = static_cast<uint8_t>(0xff00 >> std::clamp(bits, 0, 8));
    bits -= 8;
  }
  return mask;
}

bool Prefix::Contains(const IpAddress& other) const {
  const IpAddress::Bytes mask = Mask();
  for (size_t i = 0; i < mask.size(); ++i) {
    if (((address.bytes()[i] ^ other.bytes()[i]) & mask[i]) != 0) return false;
  }
  return true;
}

Prefix Prefix::Subnet() const {
  IpAddress::Bytes bytes = Mask();
  for (size_t i = 0; i < bytes.size(); ++i) bytes[i] &= address.bytes()[i];
  return {IpAddress(bytes), length};
}

std::string Prefix::ToString() const { return fmt::format("{}/{}", address.ToString(), length); }

StatusOr<Endpoint> Endpoint::Parse(std::string_view text) {
  ASSIGN_OR_RETURN(const HostPort parts, HostPort::Parse(text));
  ASSIGN_OR_RETURN(const IpAddress address, IpAddress::Parse(parts.host));
  return Endpoint{address, parts.port};
}

Endpoint Endpoint::FromSockaddr(const sockaddr_storage& storage) {
  if (storage.ss_family == AF_INET) {
    const auto& v4 = reinterpret_cast<const sockaddr_in&>(storage);
    return {IpAddress::FromV4(ntohl(v4.sin_addr.s_addr)), ntohs(v4.sin_port)};
  }
  const auto& v6 = reinterpret_cast<const sockaddr_in6&>(storage);
  return {IpAddress(std::bit_cast<IpAddress::Bytes>(v6.sin6_addr)), ntohs(v6.sin6_port)};
}

sockaddr_storage Endpoint::ToSockaddr() const {
  sockaddr_storage storage{};
  if (address.is_v4()) {
    const sockaddr_in v4{AF_INET, htons(port), {htonl(address.v4())}};
    std::memcpy(&storage, &v4, sizeof v4);
  } else {
    const sockaddr_in6 v6{AF_INET6, htons(port), 0, std::bit_cast<in6_addr>(address.bytes())};
    std::memcpy(&storage, &v6, sizeof v6);
  }
  return storage;
}

std::string Endpoint::ToString() const { return HostPort{address.ToString(), port}.ToString(); }

StatusOr<HostPort> HostPort::Parse(std::string_view text) {
  const size_t colon = text.rfind(':');
  std::string_view host = text.substr(0, colon);
  const bool bracketed = host.starts_with('[') && host.ends_with(']');
  if (bracketed) host = host.substr(1, host.size() - 2);
  const auto port =
      colon == std::string_view::npos ? std::nullopt : ParseUnsigned(text.substr(colon + 1));
  if (!port || *port == 0 || *port > UINT16_MAX || host.empty() ||
      (!bracketed && host.find(':') != std::string_view::npos)) {
    return Invalid("{} is not HOST:PORT or [IPV6]:PORT, with a port from 1 to 65535", Quoted(text));
  }
  return HostPort{std::string(host), static_cast<uint16_t>(*port)};
}

StatusOr<Endpoint> HostPort::Resolve() const {
  const addrinfo hints{.ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (const int error = getaddrinfo(host.c_str(), nullptr, &hints, &found); error != 0) {
    return Failure("cannot resolve {}: {}", Quoted(host), gai_strerror(error));
  }
  sockaddr_storage storage{};
  std::memcpy(&storage, found->ai_addr, found->ai_addrlen);
  freeaddrinfo(found);
  return Endpoint{Endpoint::FromSockaddr(storage).address, port};
}

std::string HostPort::ToString() const {
  const bool v6 = host.find(':') != std::string::npos;
  return v6 ? fmt::format("[{}]:{}", host, port) : fmt::format("{}:{}", host, port);
}

Status CheckTcpPortFree(const Endpoint& endpoint) {
  const sockaddr_storage address = endpoint.ToSockaddr();
  const UniqueFd fd(socket(address.ss_family, SOCK_STREAM | SOCK_CLOEXEC, 0));
  const int on = 1;
  setsockopt(fd.get(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
  if (bind(fd.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0) {
    return OkStatus();
  }
  return ErrnoError("cannot listen on TCP {}", endpoint.ToString());
}

}  // namespace beaver
