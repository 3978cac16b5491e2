#pragma once

#include "backend-xdp/recorders/command/settings.h"

namespace beaver::backend {

// For "beaver-backend check-recorder": runs a recorder's commands as for a snapshot, but holds no
// packet and keeps no state. Of a restore's commands it runs only the check. It prints each step.
Status TryCommands(const Settings& settings, const CommandRecorderSettings& recorder,
                   const std::stop_token& stop);

}  // namespace beaver::backend
