// The backend's own file. docs/configuration.md describes it.
#pragma once

#include <optional>

#include "backend-xdp/attachment.h"
#include "proto/member_settings.h"

namespace beaver::backend {

struct KernelRecorderSettings {
  uint32_t max_rows = 65536;
  bool by_client = true;
};

struct Settings {
  static StatusOr<Settings> Read(const Path& path);

  MemberSettings member;
  std::vector<std::string> interfaces;
  std::vector<std::string> ignore_interfaces;
  XdpMode xdp_mode = XdpMode::kAuto;
  std::optional<KernelRecorderSettings> kernel_recorder = KernelRecorderSettings();
};

}  // namespace beaver::backend
