// The names that users see: of groups and hosts, and of the API's enum values.
#pragma once

#include <google/protobuf/descriptor.h>
#include <google/protobuf/generated_enum_reflection.h>

#include <string>
#include <string_view>

#include "beaver/v1/services.pb.h"
#include "common/status.h"

namespace beaver {

// Accepts 1 to 63 letters, digits, '.', '_' and '-', starting with a letter or digit. Such a name
// is safe as a file name and in a table.
StatusOr<std::string> ParseName(std::string_view text);

// A name that cannot be taken for a snapshot's number.
StatusOr<std::string> ParseSnapshotName(std::string_view text);

// An export has this file beside a folder for each backend.
inline constexpr std::string_view kManifestName = "manifest.json";

// What users know a snapshot by: "web/42", "web/nightly", or "nightly".
struct SnapshotKey {
  static StatusOr<SnapshotKey> Parse(std::string_view text);

  std::string group;  // Empty for any.
  uint64_t sid = 0;
  std::string name;  // In place of the sid.
};

inline std::string SnapshotLabel(std::string_view group, uint64_t sid) {
  return fmt::format("{}/{}", group, sid);
}

// REASON_SLB_MISSING is "slb_missing".
std::string EnumName(const google::protobuf::EnumDescriptor& type, int value);

template <typename Enum>
std::string EnumName(Enum value) {
  return EnumName(*google::protobuf::GetEnumDescriptor<Enum>(), value);
}

// "80", "8000-8099" or "all". A `last` of zero means the one port.
std::string PortsName(uint32_t first, uint32_t last);

// "203.0.113.10:80/tcp", for a Service or a row of traffic counts.
template <typename Service>
std::string ServiceName(const Service& service) {
  const bool v6 = service.vip().find(':') != std::string::npos;
  return fmt::format("{}{}{}:{}/{}", v6 ? "[" : "", service.vip(), v6 ? "]" : "",
                     PortsName(service.port(), service.last_port()), EnumName(service.protocol()));
}

}  // namespace beaver
