#include "backend-xdp/hold/local_traffic.h"

#include <netinet/in.h>
#include <netinet/ip.h>
#include <netinet/ip6.h>
#include <netinet/tcp.h>

#include <cstring>

#include "common/text.h"

namespace beaver::backend {
namespace {

template <typename Header>
std::optional<Header> HeaderAt(std::span<const uint8_t> bytes, size_t offset,
                               size_t needed = sizeof(Header)) {
  if (bytes.size() < offset + needed) return std::nullopt;
  Header header{};
  std::memcpy(&header, &bytes[offset], needed);
  return header;
}

template <typename Address>
IpAddress AddressOf(const Address& address) {
  return IpAddress::FromWire({reinterpret_cast<const uint8_t*>(&address), sizeof address});
}

}  // namespace

std::optional<LocalPacket> LocalPacket::Parse(std::span<const uint8_t> bytes) {
  LocalPacket packet;
  size_t transport = 0;
  if (const auto v4 = HeaderAt<iphdr>(bytes, 0); v4 && v4->version == 4) {
    transport = size_t{4} * v4->ihl;
    if (transport < sizeof(iphdr) || (ntohs(v4->frag_off) & (IP_MF | IP_OFFMASK)) != 0)
      return std::nullopt;
    packet = {v4->protocol, {AddressOf(v4->saddr)}, {AddressOf(v4->daddr)}};
  } else if (const auto v6 = HeaderAt<ip6_hdr>(bytes, 0); v6 && v4->version == 6) {
    transport = sizeof(ip6_hdr);
    packet = {v6->ip6_nxt, {AddressOf(v6->ip6_src)}, {AddressOf(v6->ip6_dst)}};
  }
  const bool tcp = packet.protocol == IPPROTO_TCP;
  if (!tcp && packet.protocol != IPPROTO_UDP) return std::nullopt;
  // UDP has its ports where TCP has.
  const auto header =
      HeaderAt<tcphdr>(bytes, transport, tcp ? sizeof(tcphdr) : 2 * sizeof(in_port_t));
  if (!header) return std::nullopt;
  packet.source.port = ntohs(header->source);
  packet.destination.port = ntohs(header->dest);
  packet.opens_connection = header->syn != 0 && header->ack == 0;
  return packet;
}

// A port can pass to another program during the hold. So a verdict lasts for one TCP connection, or
// for one UDP packet.
bool LocalTraffic::MayPass(const LocalPacket& packet) {
  const uint16_t from = packet.source.port;
  const uint16_t to = packet.destination.port;
  if (passed_ports_.contains(from) || passed_ports_.contains(to)) return true;
  bool own = false;
  if (packet.protocol == IPPROTO_TCP) {
    const auto [connection, is_new] =
        connections_.try_emplace(std::minmax(packet.source, packet.destination));
    if (is_new || packet.opens_connection) connection->second = IsOwn(packet);
    own = connection->second;
  } else {
    own = IsOwn(packet);
  }
  if (!own) held_ports_.insert(packet.opens_connection ? to : std::min(from, to));
  return own;
}

bool LocalTraffic::IsOwn(const LocalPacket& packet) {
  if (commands_.empty()) return false;
  if (!own_) own_ = OwnSockets::List(commands_);
  some_hidden_ = some_hidden_ || own_->some_hidden;
  const auto is_own = [&](const std::optional<SocketInode>& inode) {
    return inode && own_->inodes.contains(*inode);
  };
  std::optional<SocketInode> one = finder_.Find(packet.protocol, packet.source, packet.destination);
  if (!one && packet.opens_connection) one = SocketFinder::FindConnecting(packet.source);
  return is_own(one) || is_own(finder_.Find(packet.protocol, packet.destination, packet.source));
}

std::string LocalTraffic::Advice() const {
  constexpr size_t kMostPorts = 40;
  if (held_ports_.empty()) return "";
  std::vector<std::string> ports;
  for (const uint16_t port : held_ports_) ports.push_back(std::to_string(port));
  return fmt::format(
      "local traffic on port(s) {} waited meanwhile; {}", ListSome(ports, kMostPorts),
      some_hidden_
          ? "to tell which is the command's own when that changes its user, the agent "
            "needs CAP_SYS_PTRACE"
          : "if the command works through a proxy, have it connect directly, or else list the "
            "port in pass_local_ports, which leaves that port's local clients uncovered");
}

}  // namespace beaver::backend
