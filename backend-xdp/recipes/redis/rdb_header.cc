#include "backend-xdp/recipes/redis/rdb_header.h"

#include "common/numbers.h"

namespace beaver::recipes {
namespace {

constexpr std::string_view kRdbMagic = "REDIS";
constexpr std::string_view kUsedMemoryField = "\xfa\x08used-mem";
constexpr uint8_t kFirstIntegerTag = 0xc0;

// A tag and 1, 2 or 4 bytes, the lowest first; or else a length and that many digits.
uint64_t ReadRdbNumber(std::string_view bytes) {
  if (bytes.empty()) return 0;
  const auto tag = static_cast<uint8_t>(bytes.front());
  bytes.remove_prefix(1);
  if (tag < kFirstIntegerTag) return ParseUnsigned(bytes.substr(0, tag)).value_or(0);
  if (tag > kFirstIntegerTag + 2) return 0;
  uint64_t number = 0;
  for (size_t i = std::min(bytes.size(), size_t{1} << (tag - kFirstIntegerTag)); i-- > 0;)
    number = number << 8 | static_cast<uint8_t>(bytes[i]);
  return number;
}

}  // namespace

std::optional<RdbHeader> RdbHeader::Parse(std::string_view bytes) {
  if (!bytes.starts_with(kRdbMagic)) return std::nullopt;
  const std::optional<uint64_t> version = ParseUnsigned(bytes.substr(kRdbMagic.size(), 4));
  if (!version) return std::nullopt;
  const size_t field = bytes.find(kUsedMemoryField);
  if (field == std::string_view::npos) return RdbHeader{*version};
  return RdbHeader{*version, ReadRdbNumber(bytes.substr(field + kUsedMemoryField.size()))};
}

}  // namespace beaver::recipes
