// services.yaml, to and from its checked form. docs/configuration.md describes the file.
#pragma once

#include <string>

#include "beaver/v1/services.pb.h"
#include "common/clock.h"
#include "common/status.h"

namespace beaver {

inline constexpr size_t kMaxGroups = 1024;
inline constexpr size_t kMaxServices = 16384;  // In all groups together.
inline constexpr size_t kMaxBackends = 32768;  // In all groups together.
inline constexpr size_t kMaxGroupBackends = 8192;
inline constexpr size_t kMaxIgnoreRules = 32;
inline constexpr size_t kMaxOutboundSubnets = 64;
inline constexpr uint32_t kMaxWeight = 1000;
inline constexpr size_t kLongestQuicId = 8;  // In bytes.
inline constexpr Nanos kLongestFlowTimeout = 4h;
inline constexpr Nanos kDefaultRemovalDelay = 5min;

// Fills in every default and puts addresses in canonical form. An error is "name:line: cause".
StatusOr<v1::Services> ParseServices(const std::string& name, const std::string& text);

// ParseServices gives the same message back.
std::string FormatServices(const v1::Services& services);

// What stands between the braces, as in "protocol: tcp, port: 22".
std::string FormatEntry(const v1::IgnoreRule& rule);
std::string FormatEntry(const v1::HealthCheck& check);
std::string FormatEntry(const v1::Outbound& outbound);

// Its keys but for the addresses, ports and `hash`. Empty if it has none of them.
std::string FormatOptions(const v1::Service& service);

// As in "[kernel, redis]".
std::string FormatRecorders(const v1::RecorderNames& recorders);

}  // namespace beaver
