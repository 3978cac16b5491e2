#include "proto/names.h"

#include <absl/strings/ascii.h>

#include <algorithm>

#include "common/address.h"
#include "common/numbers.h"

namespace beaver {

StatusOr<std::string> ParseName(std::string_view text) {
  const auto allowed = [](char c) {
    return absl::ascii_isalnum(c) || c == '.' || c == '_' || c == '-';
  };
  if (text.empty() || text.size() > 63 || !absl::ascii_isalnum(text[0]) ||
      !std::ranges::all_of(text, allowed)) {
    return Invalid(
        "{} is not a name; use 1 to 63 letters, digits, '.', '_' or '-', starting with "
        "a letter or digit",
        Quoted(text));
  }
  return std::string(text);
}

StatusOr<SnapshotKey> SnapshotKey::Parse(std::string_view text) {
  const size_t slash = std::min(text.find('/'), text.size());
  const StatusOr<std::string> group = ParseName(text.substr(0, slash));
  const auto sid = ParseUnsigned(text.substr(std::min(slash + 1, text.size())));
  if (!group.ok() || !sid) return Invalid("{} is not a snapshot id, such as web/42", Quoted(text));
  return SnapshotKey{*group, *sid};
}

std::string EnumName(const google::protobuf::EnumDescriptor& type, int value) {
  const auto* named = type.FindValueByNumber(value);
  if (named == nullptr) return std::to_string(value);
  // The prefix is the type's name, with an underscore after each of its words.
  const size_t prefix =
      type.name().size() + std::ranges::count_if(type.name(), absl::ascii_isupper);
  return absl::AsciiStrToLower(named->name().substr(prefix));
}

std::string ServiceName(const std::string& vip, v1::Protocol protocol, uint32_t port) {
  return HostPort{vip, static_cast<uint16_t>(port)}.ToString() + "/" + EnumName(protocol);
}

}  // namespace beaver
