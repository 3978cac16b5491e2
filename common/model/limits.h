// A group's rate limits: in services.yaml, and as numbers. docs/limits.md describes them.
#pragma once

#include "beaver/v1/services.pb.h"
#include "common/yaml_file.h"

namespace beaver {

inline constexpr size_t kMaxGroupLimits = 16;
inline constexpr size_t kMaxLimits = 256;       // In all groups together.
inline constexpr size_t kMaxClientLimits = 32;  // Those of them that are per client.
inline constexpr size_t kMaxExemptSubnets = 32;
inline constexpr Nanos kDefaultLimitInterval = 100ms;

// Reads a group's "limits", "limit_interval" and "on_partition", once it has its services.
void ReadLimits(const YamlValue& entry, v1::Group& group);

// What stands between the braces, but for the name.
std::string FormatLimit(const v1::Limit& limit);
// As in "30Mbit/s".
std::string FormatLimitRate(const v1::Limit& limit);

inline bool IsBandwidth(const v1::Limit& limit) {
  return limit.kind() == v1::LIMIT_KIND_IN || limit.kind() == v1::LIMIT_KIND_OUT;
}

inline bool IsEnforcedByBackends(const v1::Limit& limit) {
  return limit.kind() == v1::LIMIT_KIND_OUT;
}

// In connections, packets or bytes a second.
double RateOf(const v1::Limit& limit);
// In connections, packets or bytes, with the default filled in.
double BurstOf(const v1::Limit& limit);

// Those of `all` that the backends enforce, or else those that the SLBs do.
std::vector<v1::Limit> LimitsFor(const google::protobuf::RepeatedPtrField<v1::Limit>& all,
                                 bool backends);
bool HasSlbLimits(const v1::Services& services);

}  // namespace beaver
