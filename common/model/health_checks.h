// A `health` list in services.yaml.
#pragma once

#include "beaver/v1/services.pb.h"
#include "common/yaml_file.h"

namespace beaver {

inline constexpr size_t kMaxHealthChecks = 8;

// Fills in every default.
void ReadHealthChecks(const YamlValue& list, v1::Group& group);
// The port's default is the service's, if that is a single TCP one.
void ReadHealthChecks(const YamlValue& list, v1::Service& service);

// The heartbeat among `checks`, or else the default one.
v1::HealthCheck HeartbeatOf(const google::protobuf::RepeatedPtrField<v1::HealthCheck>& checks);

inline v1::Protocol ProtocolOf(const v1::HealthCheck& check) {
  return check.kind() == v1::CHECK_KIND_UDP ? v1::PROTOCOL_UDP : v1::PROTOCOL_TCP;
}

}  // namespace beaver
