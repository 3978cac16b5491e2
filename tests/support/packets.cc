#include "tests/support/packets.h"

#include <algorithm>

namespace beaver::test {
namespace {

void Put(Bytes& bytes, uint64_t value, int size) {
  for (int i = size - 1; i >= 0; --i) bytes.push_back(value >> (8 * i));
}

template <typename Range>
void PutAll(Bytes& bytes, const Range& more) {
  for (const uint8_t byte : more) bytes.push_back(byte);
}

void PutAddress(Bytes& bytes, const std::string& text) {
  const IpAddress address = Ip(text);
  PutAll(bytes, Bytes(address.bytes().begin() + (address.is_v4() ? 12 : 0), address.bytes().end()));
}

Bytes WithChecksum(const IpPacket& packet, const Bytes& bytes, size_t offset) {
  Bytes summed;
  if (packet.protocol != kIcmp) {
    PutAddress(summed, packet.source);
    PutAddress(summed, packet.destination);
    Put(summed, packet.protocol, 2);
    Put(summed, bytes.size(), 2);
  }
  PutAll(summed, bytes);
  const Bytes checksum = Checksum(summed);
  return Patched(bytes, offset,
                 packet.protocol == kUdp && checksum == Bytes(2) ? Bytes(2, 0xff) : checksum);
}

Bytes Transport(const IpPacket& packet) {
  if (packet.protocol != kTcp && packet.protocol != kUdp) return packet.payload;
  Bytes bytes;
  Put(bytes, packet.source_port, 2);
  Put(bytes, packet.destination_port, 2);
  if (packet.protocol == kTcp) {
    Put(bytes, packet.sequence, 4);
    Put(bytes, 0x2000'0000, 4);  // The acknowledgment number.
    Put(bytes, (5 + packet.tcp_options.size() / 4) << 4, 1);
    Put(bytes, packet.tcp_flags, 1);
    Put(bytes, 0xffff'0000'0000, 6);  // Window, checksum, urgent pointer.
    PutAll(bytes, packet.tcp_options);
  } else {
    Put(bytes, 8 + packet.payload.size(), 2);
    Put(bytes, 0, 2);
  }
  PutAll(bytes, packet.payload);
  if (packet.protocol == kUdp && !packet.udp_checksum) return bytes;

  return WithChecksum(packet, bytes, packet.protocol == kTcp ? 16 : 6);
}

// The IP header of `packet`, in front of any payload.
Bytes WithHeader(const IpPacket& packet, const Bytes& payload) {
  Bytes bytes;
  if (Ip(packet.source).is_v4()) {
    Put(bytes, 0x45 + packet.ip_options.size() / 4, 1);
    Put(bytes, packet.tos, 1);
    Put(bytes, 20 + packet.ip_options.size() + payload.size(), 2);
    Put(bytes, packet.id, 2);
    Put(bytes, packet.fragment, 2);
    PutAll(bytes, Bytes{packet.ttl, packet.protocol, 0, 0});
    PutAddress(bytes, packet.source);
    PutAddress(bytes, packet.destination);
    PutAll(bytes, packet.ip_options);
    bytes = Patched(bytes, 10, Checksum(bytes));
  } else {
    const auto type = [&](size_t i) {
      return i < packet.extensions.size() ? packet.extensions[i].first : packet.protocol;
    };
    Bytes chain;
    for (size_t i = 0; i < packet.extensions.size(); ++i) {
      chain.push_back(type(i + 1));
      PutAll(chain, packet.extensions[i].second);
    }
    Put(bytes, 0x6000'0000 | packet.tos << 20 | packet.flow_label, 4);
    Put(bytes, chain.size() + payload.size(), 2);
    PutAll(bytes, Bytes{type(0), packet.ttl});
    PutAddress(bytes, packet.source);
    PutAddress(bytes, packet.destination);
    PutAll(bytes, chain);
  }
  PutAll(bytes, payload);
  return bytes;
}

void PutLittle(std::string& file, uint32_t value) {
  for (int shift = 0; shift < 32; shift += 8) file += static_cast<char>(value >> shift);
}

}  // namespace

Bytes Checksum(const Bytes& bytes) {
  uint32_t sum = 0;
  for (size_t i = 0; i < bytes.size(); ++i) sum += i % 2 == 0 ? bytes[i] << 8 : bytes[i];
  while (sum > 0xffff) sum = (sum & 0xffff) + (sum >> 16);
  Bytes result;
  Put(result, ~sum, 2);
  return result;
}

IpAddress Ip(const std::string& text) { return IpAddress::Parse(text).value(); }

Bytes IpPacket::Build() const { return WithHeader(*this, Transport(*this)); }

std::vector<std::pair<uint8_t, Bytes>> EveryExtensionHeader() {
  const Bytes padding = {0, 1, 4, 0, 0, 0, 0};
  return {{0, padding},
          {60, Resized({1, 1, 12}, 15)},
          {43, Resized({0, 253}, 7)},
          {44, Resized({}, 7)},    // A fragment that is the whole.
          {51, Resized({2}, 15)},  // Its length is in other units.
          {135, padding},
          {139, padding},
          {140, padding},
          {253, padding},
          {254, padding}};
}

IpPacket Icmp(const std::string& source, const std::string& destination, uint8_t type, uint8_t code,
              uint32_t word, const Bytes& body) {
  IpPacket packet{source, destination, Ip(source).is_v4() ? kIcmp : kIcmp6};
  packet.ttl = 64;
  Bytes message = {type, code, 0, 0};
  Put(message, word, 4);
  PutAll(message, body);
  packet.payload = WithChecksum(packet, message, 2);
  return packet;
}

std::vector<Bytes> Fragments(IpPacket packet, size_t size, uint16_t id) {
  const Bytes whole = Transport(packet);
  packet.id = id;
  packet.extensions.emplace_back(44, Bytes());
  std::vector<Bytes> fragments;
  for (size_t offset = 0; offset < whole.size(); offset += size) {
    const size_t more = offset + size < whole.size() ? 1 : 0;
    packet.fragment = more << 13 | offset / 8;
    Bytes& header = packet.extensions.back().second = {0};
    Put(header, offset | more, 2);
    Put(header, id, 4);
    fragments.push_back(WithHeader(packet, Slice(whole, offset, size)));
  }
  return fragments;
}

Bytes Tagged(const Bytes& frame, uint16_t vlan, uint16_t type) {
  Bytes bytes = Slice(frame, 0, 12);
  Put(bytes, type, 2);
  Put(bytes, vlan, 2);
  PutAll(bytes, Slice(frame, 12));
  return bytes;
}

Bytes NeighborDiscovery(uint8_t type, uint8_t flags, const std::string& source,
                        const std::string& destination, const std::string& target,
                        const MacAddress& from, const MacAddress& to) {
  Bytes body;
  PutAddress(body, target);
  Put(body, type == 135 ? 0x0101 : 0x0201, 2);
  PutAll(body, from);
  IpPacket packet = Icmp(source, destination, type, 0, uint32_t{flags} << 24, body);
  packet.ttl = 255;
  return Frame(packet.Build(), to, from);
}

Bytes Wrapping::Around(const Bytes& inner) const {
  Bytes geneve = {3, 0};
  Put(geneve, inner.at(0) >> 4 == 6 ? 0x86dd : 0x0800, 2);
  Put(geneve, vni << 8, 4);
  PutAll(geneve, Bytes{0xff, 0xf0, 0x01, 2});
  Put(geneve, sid, 8);
  PutAll(geneve, inner);
  return IpPacket{.source = source,
                  .destination = destination,
                  .protocol = kUdp,
                  .source_port = source_port,
                  .destination_port = destination_port,
                  .payload = geneve,
                  .tos = tos,
                  .ttl = 64,
                  .udp_checksum = checksum_over_ipv6 && !Ip(source).is_v4(),
                  .flow_label = source_port}
      .Build();
}

Bytes Ethernet(uint16_t type, const Bytes& payload, const MacAddress& to, const MacAddress& from) {
  Bytes bytes;
  PutAll(bytes, to);
  PutAll(bytes, from);
  Put(bytes, type, 2);
  PutAll(bytes, payload);
  return bytes;
}

Bytes Frame(const Bytes& ip, const MacAddress& to, const MacAddress& from) {
  return Ethernet(ip.at(0) >> 4 == 6 ? 0x86dd : 0x0800, ip, to, from);
}

Bytes Arp(uint16_t operation, const MacAddress& sender_mac, const std::string& sender,
          const MacAddress& target_mac, const std::string& target) {
  Bytes bytes = {0, 1, 8, 0, 6, 4};
  Put(bytes, operation, 2);
  PutAll(bytes, sender_mac);
  PutAddress(bytes, sender);
  PutAll(bytes, target_mac);
  PutAddress(bytes, target);
  constexpr MacAddress kEveryone = {0xff, 0xff, 0xff, 0xff, 0xff, 0xff};
  return Resized(Ethernet(0x0806, bytes, operation == 1 ? kEveryone : target_mac, sender_mac), 60);
}

Bytes Patched(Bytes bytes, size_t offset, const Bytes& patch) {
  for (const uint8_t byte : patch) bytes.at(offset++) = byte;
  return bytes;
}

Bytes Slice(const Bytes& bytes, size_t offset, size_t size) {
  Bytes part;
  for (size_t i = offset; i < bytes.size() && part.size() < size; ++i) part.push_back(bytes[i]);
  return part;
}

Bytes Resized(Bytes bytes, size_t size) {
  bytes.resize(size);
  return bytes;
}

uint64_t ReadNumber(const Bytes& bytes, size_t offset, size_t size) {
  uint64_t value = 0;
  for (size_t i = 0; i < size; ++i) value = value << 8 | bytes.at(offset + i);
  return value;
}

std::string ToPcap(const std::vector<Bytes>& frames) {
  std::string file;
  for (const uint32_t word : {0xa1b2c3d4U, 0x00040002U, 0U, 0U, 65535U, 1U}) PutLittle(file, word);
  for (const Bytes& frame : frames) {
    const auto size = static_cast<uint32_t>(frame.size());
    for (const uint32_t word : {0U, 0U, size, size}) PutLittle(file, word);
    file.append(frame.begin(), frame.end());
  }
  return file;
}

std::vector<Bytes> FromPcap(const std::string& file) {
  std::vector<Bytes> frames;
  for (size_t at = 24; at < file.size(); at += 16 + frames.back().size()) {
    const size_t size =
        static_cast<uint8_t>(file.at(at + 8)) | static_cast<uint8_t>(file.at(at + 9)) << 8;
    const std::string frame = file.substr(at + 16, size);
    frames.emplace_back(frame.begin(), frame.end());
  }
  return frames;
}

}  // namespace beaver::test
