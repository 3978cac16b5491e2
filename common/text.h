// Pieces of messages for people.
#pragma once

#include <fmt/ranges.h>

#include <algorithm>
#include <span>
#include <string>

namespace beaver {

// "a, b, c, d, e and 3 more".
inline std::string ListSome(std::span<const std::string> names, size_t most = 5) {
  if (names.size() <= most) return fmt::format("{}", fmt::join(names, ", "));
  return fmt::format("{} and {} more", fmt::join(names.first(most), ", "), names.size() - most);
}

// Replaces control characters, so that text from a member cannot drive the terminal.
inline std::string Printable(std::string text) {
  std::ranges::replace_if(
      text, [](unsigned char c) { return c < ' ' || c == 0x7f; }, '?');
  return text;
}

}  // namespace beaver
