#include "common/status.h"

#include <system_error>

namespace beaver {

Status SystemError(int error_number, std::string_view what) {
  return Error(absl::ErrnoToStatusCode(error_number), "{}: {}", what,
               std::generic_category().message(error_number));
}

std::string Quoted(std::string_view text) {
  constexpr size_t kLongest = 80;
  std::string quoted = "\"";
  for (const char c : text.substr(0, kLongest)) {
    const bool printable = c >= ' ' && c <= '~';
    quoted += printable ? std::string(1, c) : fmt::format("\\x{:02x}", static_cast<uint8_t>(c));
  }
  return quoted + (text.size() > kLongest ? "...\"" : "\"");
}

}  // namespace beaver
