#pragma once

#include <google/protobuf/message.h>

#include <string>

namespace beaver::ctl {

// A field of bytes that are not all ASCII comes a second time, in base64, with this after its name.
inline constexpr const char* kExactBytesSuffix = "_base64";

// One JSON object with the proto's field names and every field present. Unlike protobuf's own
// mapping, 64-bit integers are numbers and enum values are short and lower-case ("accepted").
// An unspecified enum value or an absent message is null.
std::string ToJson(const google::protobuf::Message& message, bool one_line = false);

}  // namespace beaver::ctl
