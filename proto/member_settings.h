// The keys that an SLB's file and a backend's file have in common.
#pragma once

#include <string>

#include "common/address.h"
#include "common/yaml_file.h"
#include "proto/ids.h"

namespace beaver {

struct MemberSettings {
  // Reads "version", "name", "controller" and "control_port".
  static MemberSettings Read(const YamlValue& root, uint16_t default_control_port);

  // Where to listen for control datagrams: every address of the controller's family.
  Endpoint ControlEndpoint() const;

  std::string name;
  HostPort controller;
  uint16_t control_port = 0;
};

// Random, and small enough for a JSON number.
Incarnation NewIncarnation();

}  // namespace beaver
