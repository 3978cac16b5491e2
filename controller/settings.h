// The controller's own file. docs/configuration.md describes it.
#pragma once

#include "common/address.h"
#include "common/etcd/client.h"
#include "common/files.h"
#include "common/metrics_server.h"
#include "common/rpc/rpc.h"
#include "controller/store/retention.h"

namespace beaver::controller {

enum class TimestampSetting : uint8_t { kAuto, kHardware, kSoftware, kClock };

struct Settings {
  // Relative paths in the file count from the file's folder.
  static StatusOr<Settings> Read(const Path& path);

  std::string name;
  Endpoint listen{IpAddress::FromV4(0), 7420};  // For gRPC and for datagrams.
  uint16_t limit_port = 7440;
  Path socket = kDefaultControllerSocket;
  Path services = "services.yaml";
  Path store = "/var/lib/beaver";
  Path tls;
  std::optional<EtcdSettings> etcd;
  std::string advertise;         // Where other controllers reach this one.
  std::optional<size_t> copies;  // How many controllers must have a snapshot before it is reported.
  Retention retention;
  MetricsSettings metrics;
  TimestampSetting timestamps = TimestampSetting::kAuto;
  std::string interface;  // For hardware timestamps. Empty for the one with the `listen` address.
};

}  // namespace beaver::controller
