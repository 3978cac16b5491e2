#pragma once

#include <functional>
#include <optional>
#include <string>

#include "common/status.h"

namespace beaver::backend {

// What an RDB file holds, in the forms that a client can put back.
struct RdbVisitor {
  // `payload` is as for RESTORE, and `expiry` in milliseconds since 1970.
  std::function<Status(const std::string& key, const std::string& payload,
                       std::optional<uint64_t> expiry)>
      on_key;
  std::function<Status(const std::string& code)> on_library;
};

// For the files of Redis 7.0 and 7.2, and later ones that use no newer type. It finds where each
// value ends, and leaves the decoding to Redis.
Status ReadRdb(std::string_view file, const RdbVisitor& visitor);

}  // namespace beaver::backend
