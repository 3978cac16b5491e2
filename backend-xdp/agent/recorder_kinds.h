#pragma once

#include "backend-xdp/recorders/recorder_set.h"

namespace beaver::backend {

// The whole of the backend's own file.
struct SettingsWithRecorders : Settings {
  static StatusOr<SettingsWithRecorders> Read(const Path& path);

  RecorderSettingsList recorders;  // One for each kind.
};

}  // namespace beaver::backend
