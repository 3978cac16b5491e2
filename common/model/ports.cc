#include "common/model/ports.h"

#include <absl/strings/ascii.h>
#include <absl/strings/str_split.h>

#include "common/numbers.h"

namespace beaver {

v1::PortRange ReadPorts(const YamlValue& value) {
  const std::string text = absl::AsciiStrToLower(value.String());
  const std::vector<std::string> ends = absl::StrSplit(text == "all" ? "1-65535" : text, '-');
  const auto number = [](const std::string& end) {
    return ParseUnsigned(std::string(absl::StripAsciiWhitespace(end))).value_or(0);
  };
  const uint64_t first = number(ends.front());
  const uint64_t last = number(ends.back());
  if (ends.size() > 2 || first == 0 || first > last || last > UINT16_MAX) {
    value.Fail(
        fmt::format("a port must be a whole number from 1 to 65535, a range such as "
                    "8000-8099, or \"all\", not {}",
                    Quoted(text)));
  }
  v1::PortRange range;
  range.set_first(first);
  range.set_last(last);
  return range;
}

}  // namespace beaver
