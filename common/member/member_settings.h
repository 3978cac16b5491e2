// The keys that an SLB's file and a backend's file have in common.
#pragma once

#include <string>

#include "common/address.h"
#include "common/metrics_server.h"
#include "common/rpc/credentials.h"
#include "common/yaml_file.h"
#include "proto/wire/ids.h"

namespace beaver {

struct MemberSettings {
  struct Defaults {
    uint16_t control_port;
    uint16_t metrics_port;
    uint16_t limit_port;
    const char* state_dir;
  };

  // Reads "version", "name", "controller", "control_port", "limit_port", "metrics", "tls",
  // "run_dir" and "state_dir". Relative paths count from the folder of `file`.
  static MemberSettings Read(const YamlValue& root, const Path& file, const Defaults& defaults);

  // Fills in `credentials`.
  Status OpenCredentials(Role role, bool insecure);

  // Where to listen for control datagrams: every address of the controllers' family.
  Endpoint ControlEndpoint() const;

  std::string name;
  std::vector<HostPort> controllers;
  Path tls;
  std::shared_ptr<CredentialsFile> credentials;  // Null for no TLS.
  uint16_t control_port = 0;
  uint16_t limit_port = 0;
  MetricsSettings metrics;
  Path run_dir = "/run/beaver";
  Path state_dir;
};

// Random, and small enough for a JSON number.
Incarnation NewIncarnation();

}  // namespace beaver
