#pragma once

#include "backend-xdp/config/device_choice.h"
#include "common/member/member_settings.h"

namespace beaver::backend {

// The backend's own file, but for `recorders`, whose entries each kind of recorder reads itself.
// docs/configuration.md describes it.
struct Settings {
  // An error is left in the file.
  static Settings Read(const YamlValue& root, const Path& path);

  MemberSettings member;
  DeviceChoice interfaces;
  XdpMode xdp_mode = XdpMode::kAuto;
  bool tune_nics = true;
  std::string socket_group;
  Path spool_dir;
};

}  // namespace beaver::backend
