// The examples' messages: lines of text in UDP, at the lab's addresses.
#pragma once

#include <arpa/inet.h>
#include <sys/socket.h>

#include <sstream>

#include "tools/examples/example.h"

namespace example {

inline constexpr const char* kVip = "203.0.113.10";
inline constexpr uint16_t kServicePort = 7700;
inline constexpr uint16_t kBaselinePort = 7701;  // On the group's ignore list.

inline sockaddr_in Address(const std::string& host, uint16_t port) {
  return {AF_INET, htons(port), {inet_addr(host.c_str())}};
}

inline sockaddr_in BaselineAddress(int backend) {
  return Address(fmt::format("198.18.1.{}", 10 + backend), kBaselinePort);
}

// A server's socket is bound. A client's gives up on an answer after some seconds.
inline int OpenSocket(const sockaddr_in* own = nullptr) {
  const int fd = socket(AF_INET, SOCK_DGRAM, 0);
  const timeval patience{.tv_sec = 10};
  const int result = own != nullptr
                         ? bind(fd, reinterpret_cast<const sockaddr*>(own), sizeof *own)
                         : setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
  if (result != 0) throw std::system_error(errno, std::generic_category(), "cannot open a socket");
  return fd;
}

inline void Send(int fd, const sockaddr_in& to, const std::string& text) {
  sendto(fd, text.data(), text.size(), 0, reinterpret_cast<const sockaddr*>(&to), sizeof to);
}

inline std::istringstream Receive(int fd, sockaddr_in* from = nullptr) {
  std::array<char, 65536> buffer;
  socklen_t size = sizeof *from;
  const ssize_t length =
      recvfrom(fd, buffer.data(), buffer.size(), 0, reinterpret_cast<sockaddr*>(from),
               from != nullptr ? &size : nullptr);
  if (length < 0) throw std::system_error(errno, std::generic_category(), "no answer");
  return std::istringstream(std::string(buffer.data(), length));
}

inline std::string Serialize(const State& state) {
  std::string text;
  for (const auto& [key, value] : state) text += fmt::format("{} {}\n", key, value);
  return text;
}

inline State ReadState(std::istream& text) {
  State state;
  for (std::string key; text >> key;) text >> state[key];
  return state;
}

}  // namespace example
