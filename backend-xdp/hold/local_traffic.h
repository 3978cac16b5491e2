#pragma once

#include <map>
#include <vector>

#include "backend-xdp/hold/socket_owner.h"

namespace beaver::backend {

// A TCP or UDP packet from this host to itself.
struct LocalPacket {
  static constexpr size_t kHeaderBytes = 80;  // Enough for Parse.

  // From the IP header on. Nothing for another protocol, a fragment or an IPv6 extension header.
  static std::optional<LocalPacket> Parse(std::span<const uint8_t> bytes);

  uint8_t protocol = 0;
  Endpoint source;
  Endpoint destination;
  bool opens_connection = false;
};

// Decides, during one hold, which local packets need not wait: those of the agent and of the
// commands that it has started, and those of the listed ports.
class LocalTraffic {
 public:
  explicit LocalTraffic(std::set<uint16_t> passed_ports) : passed_ports_(std::move(passed_ports)) {}

  // Call it after reading packets and before asking about them, as their sockets may be new. With
  // no `commands` left running, no further connection is worth a lookup.
  void NoteNewPackets(std::span<const pid_t> commands) {
    commands_.assign(commands.begin(), commands.end());
    own_.reset();
  }

  bool MayPass(const LocalPacket& packet);

  // For the error of a command that may have been waiting for local traffic. Empty if none waited.
  std::string Advice() const;

 private:
  bool IsOwn(const LocalPacket& packet);

  const std::set<uint16_t> passed_ports_;
  SocketFinder finder_;
  std::vector<pid_t> commands_;
  std::optional<OwnSockets> own_;
  std::map<std::pair<Endpoint, Endpoint>, bool> connections_;  // Whether each is our own.
  std::set<uint16_t> held_ports_;
  bool some_hidden_ = false;
};

}  // namespace beaver::backend
