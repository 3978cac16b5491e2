// Compression of single parts of a log or a copy. Each thread keeps its own zstd contexts.
#pragma once

#include <string>

#include "beaver/v1/shipping.pb.h"
#include "common/status.h"

namespace beaver::shipping {

inline constexpr size_t kPartBytes = 256 << 10;  // The most in one part.

v1::Packed Pack(std::string bytes);
inline size_t UnpackedSize(const v1::Packed& packed) {
  return packed.size() != 0 ? packed.size() : packed.data().size();
}
StatusOr<std::string> Unpack(const v1::Packed& packed);

}  // namespace beaver::shipping
