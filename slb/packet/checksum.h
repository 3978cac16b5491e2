// The Internet checksum. Sums are in the packet's own byte order, so they are stored as they are.
#pragma once

#include <bit>
#include <cstdint>
#include <cstring>

#include "common/numbers.h"
#include "slb/packet/header_fields.h"

namespace beaver::slb {

template <typename T>
T LoadRaw(const uint8_t* bytes) {
  T value;
  std::memcpy(&value, bytes, sizeof value);
  return value;
}

template <typename T>
void StoreRaw(uint8_t* bytes, T value) {
  std::memcpy(bytes, &value, sizeof value);
}

// Adds the carries back in, leaving a 16-bit one's complement sum.
constexpr uint16_t FoldChecksum(uint64_t sum) {
  const auto high = static_cast<uint32_t>(sum >> 32);
  uint32_t word = static_cast<uint32_t>(sum) + high;
  word += word < high ? 1 : 0;
  return (word + std::rotl(word, 16)) >> 16;
}

inline uint64_t SumBytes(const uint8_t* bytes, uint32_t size) {
  const auto word = [bytes](uint32_t at) { return uint64_t{LoadRaw<uint32_t>(bytes + at)}; };
  uint64_t sum = 0;
  uint32_t at = 0;
  for (; at + 16 <= size; at += 16) sum += word(at) + word(at + 4) + word(at + 8) + word(at + 12);
  for (; at + 4 <= size; at += 4) sum += word(at);
  if ((size & 2) != 0) sum += LoadRaw<uint16_t>(bytes + at);
  if ((size & 1) != 0) sum += bytes[size - 1];
  return sum;
}

// For the `size` bytes of `protocol` that an IPv6 header carries.
inline uint64_t SumIpv6PseudoHeader(const uint8_t* ip, uint32_t size, uint8_t protocol) {
  return SumBytes(ip + ipv6::kSource, 2 * ipv6::kAddressSize) + SwapBigEndian(size) +
         SwapBigEndian(uint32_t{protocol});
}

// Fills in the checksum at `field`, which lies within the bytes that it covers.
inline void SetChecksum(uint8_t* field, const uint8_t* bytes, uint32_t size, uint64_t extra = 0) {
  StoreRaw<uint16_t>(field, 0);
  StoreRaw<uint16_t>(field, ~FoldChecksum(SumBytes(bytes, size) + extra));
}

}  // namespace beaver::slb
