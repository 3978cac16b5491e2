// Pieces of messages for people.
#pragma once

#include <fmt/format.h>

#include <span>
#include <string>

namespace beaver {

// "a, b, c, d, e and 3 more".
inline std::string ListSome(std::span<const std::string> names) {
  constexpr size_t kShown = 5;
  if (names.size() <= kShown) return fmt::format("{}", fmt::join(names, ", "));
  return fmt::format("{} and {} more", fmt::join(names.first(kShown), ", "), names.size() - kShown);
}

}  // namespace beaver
