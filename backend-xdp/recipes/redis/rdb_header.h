#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

namespace beaver::recipes {

// What the start of an RDB file says.
struct RdbHeader {
  static constexpr size_t kSize = 256;

  // From the first kSize bytes. Nothing if they are no RDB file's.
  static std::optional<RdbHeader> Parse(std::string_view bytes);

  uint64_t version = 0;
  uint64_t used_memory = 0;  // Of the server that saved it. Zero if it does not say.
};

}  // namespace beaver::recipes
