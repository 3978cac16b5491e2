#include "common/model/names.h"

#include <absl/strings/ascii.h>

#include <algorithm>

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

StatusOr<std::string> ParseSnapshotName(std::string_view text) {
  ASSIGN_OR_RETURN(std::string name, ParseName(text));
  if (std::ranges::all_of(name, absl::ascii_isdigit)) {
    return Invalid("{} would look like a snapshot's number; add a letter", Quoted(name));
  }
  return name;
}

StatusOr<SnapshotKey> SnapshotKey::Parse(std::string_view text) {
  const size_t slash = text.find('/');
  const bool has_group = slash != std::string_view::npos;
  const std::string_view label = has_group ? text.substr(slash + 1) : text;
  const StatusOr<std::string> group = has_group ? ParseName(text.substr(0, slash)) : "";
  if (group.ok() && ParseSnapshotName(label).ok()) {
    return SnapshotKey{*group, 0, std::string(label)};
  }
  if (const auto sid = ParseUnsigned(label); sid && group.ok() && has_group) {
    return SnapshotKey{*group, *sid};
  }
  return Invalid("{} is not a snapshot id, such as web/42, or a snapshot's name", Quoted(text));
}

std::string EnumName(const google::protobuf::EnumDescriptor& type, int value) {
  const auto* named = type.FindValueByNumber(value);
  if (named == nullptr) return std::to_string(value);
  // The prefix is the type's name, with an underscore after each of its words.
  const size_t prefix =
      type.name().size() + std::ranges::count_if(type.name(), absl::ascii_isupper);
  return absl::AsciiStrToLower(named->name().substr(prefix));
}

std::string PortsName(uint32_t first, uint32_t last) {
  if (last == 0) return std::to_string(first);
  return first == 1 && last == UINT16_MAX ? "all" : fmt::format("{}-{}", first, last);
}

}  // namespace beaver
