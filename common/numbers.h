// Reading numbers from text, and big-endian integers from and to bytes.
#pragma once

#include <bit>
#include <charconv>
#include <concepts>
#include <cstdint>
#include <cstring>
#include <optional>
#include <string_view>

namespace beaver {

// Decimal digits and nothing else.
inline std::optional<uint64_t> ParseUnsigned(std::string_view text) {
  uint64_t value = 0;
  const char* end = text.data() + text.size();
  const auto result = std::from_chars(text.data(), end, value);
  if (result.ec != std::errc() || result.ptr != end) return std::nullopt;
  return value;
}

template <std::unsigned_integral T>
constexpr T SwapBigEndian(T value) {
  if constexpr (std::endian::native == std::endian::big || sizeof(T) == 1) {
    return value;
  } else if constexpr (sizeof(T) == 2) {
    return __builtin_bswap16(value);
  } else if constexpr (sizeof(T) == 4) {
    return __builtin_bswap32(value);
  } else {
    return __builtin_bswap64(value);
  }
}

template <std::unsigned_integral T>
T LoadBig(const uint8_t* bytes) {
  T value;
  std::memcpy(&value, bytes, sizeof value);
  return SwapBigEndian(value);
}

template <std::unsigned_integral T>
void StoreBig(uint8_t* bytes, T value) {
  value = SwapBigEndian(value);
  std::memcpy(bytes, &value, sizeof value);
}

}  // namespace beaver
