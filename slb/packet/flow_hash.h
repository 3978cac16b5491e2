// The hashes that choose a backend. Every SLB must compute the same values on any CPU and in any
// release, or connections would break when the router moves them: never change these.
#pragma once

#include <cstdint>
#include <string_view>

#include "common/numbers.h"

namespace beaver::slb {

// Multiplies to 128 bits and folds the halves together.
constexpr uint64_t Fold(uint64_t a, uint64_t b) {
  if (!std::is_constant_evaluated()) {  // GCC 12 would pass the product through the stack.
    asm("mulq %1" : "+a"(a), "+d"(b) : : "cc");
    return a ^ b;
  }
  const __uint128_t product = static_cast<__uint128_t>(a) * b;
  return static_cast<uint64_t>(product) ^ static_cast<uint64_t>(product >> 64);
}

// The fractional parts of the square roots of 2, 3, 5 and 7, made odd.
inline constexpr uint64_t kRoot2 = 0x6a09e667f3bcc909;
inline constexpr uint64_t kRoot3 = 0xbb67ae8584caa73b;
inline constexpr uint64_t kRoot5 = 0x3c6ef372fe94f82b;
inline constexpr uint64_t kRoot7 = 0xa54ff53a5f1d36f1;

// `addresses` is source then destination, and `ports` likewise, each read as one big-endian number.
constexpr uint64_t HashFlow(uint64_t addresses, uint32_t ports, uint8_t protocol) {
  const uint64_t transport = uint64_t{protocol} << 32 | ports;
  return Fold(Fold(addresses ^ kRoot2, transport ^ kRoot3) ^ kRoot5, kRoot7);
}

// IPv6 addresses enter the hashes as digests.
inline uint64_t DigestIpv6(const uint8_t* address) {
  return Fold(LoadBig<uint64_t>(address) ^ kRoot2, LoadBig<uint64_t>(address + 8) ^ kRoot3);
}
constexpr uint64_t JoinIpv6(uint64_t source_digest, uint64_t destination_digest) {
  return source_digest ^ std::rotl(destination_digest, 29);
}

// Of an IPv4 address, or of an IPv6 one's digest.
constexpr uint64_t HashSource(uint64_t source) { return HashFlow(source, 0, 0); }

constexpr uint64_t HashName(std::string_view name, uint64_t seed) {
  uint64_t hash = seed;
  for (const char c : name) hash = Fold(hash ^ static_cast<uint8_t>(c) ^ kRoot2, kRoot3);
  return Fold(hash ^ kRoot5, kRoot7);
}

}  // namespace beaver::slb
