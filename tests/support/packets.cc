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

Bytes Checksum(const Bytes& bytes) {
  uint32_t sum = 0;
  for (size_t i = 0; i < bytes.size(); ++i) sum += i % 2 == 0 ? bytes[i] << 8 : bytes[i];
  while (sum > 0xffff) sum = (sum & 0xffff) + (sum >> 16);
  Bytes result;
  Put(result, ~sum, 2);
  return result;
}

Bytes Transport(const IpPacket& packet) {
  if (packet.protocol != kTcp && packet.protocol != kUdp) return packet.payload;
  Bytes bytes;
  Put(bytes, packet.source_port, 2);
  Put(bytes, packet.destination_port, 2);
  if (packet.protocol == kTcp) {
    Put(bytes, 0x1000'0000'2000'0000, 8);  // The sequence and acknowledgment numbers.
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

  Bytes summed;
  PutAddress(summed, packet.source);
  PutAddress(summed, packet.destination);
  Put(summed, packet.protocol, 2);
  Put(summed, bytes.size(), 2);
  PutAll(summed, bytes);
  return Patched(bytes, packet.protocol == kTcp ? 16 : 6, Checksum(summed));
}

void PutLittle(std::string& file, uint32_t value) {
  for (int shift = 0; shift < 32; shift += 8) file += static_cast<char>(value >> shift);
}

}  // namespace

IpAddress Ip(const std::string& text) { return IpAddress::Parse(text).value(); }

Bytes IpPacket::Build() const {
  const Bytes transport = Transport(*this);
  const bool v4 = Ip(source).is_v4();
  Bytes bytes;
  if (v4) {
    Put(bytes, 0x45 + ip_options.size() / 4, 1);
    Put(bytes, tos, 1);
    Put(bytes, 20 + ip_options.size() + transport.size(), 2);
    Put(bytes, fragment, 4);
    PutAll(bytes, Bytes{ttl, protocol, 0, 0});
  } else {
    Put(bytes, 0x6000'0000 | tos << 20, 4);
    Put(bytes, transport.size(), 2);
    PutAll(bytes, Bytes{protocol, ttl});
  }
  PutAddress(bytes, source);
  PutAddress(bytes, destination);
  PutAll(bytes, ip_options);
  if (v4) bytes = Patched(bytes, 10, Checksum(bytes));
  PutAll(bytes, transport);
  return bytes;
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
                  .udp_checksum = false}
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
