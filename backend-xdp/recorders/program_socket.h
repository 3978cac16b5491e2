// Where programs that use libbeaver reach the agent.
#pragma once

#include "backend-xdp/config/settings.h"

namespace beaver::backend {

Path AppSocket(const Settings& settings);

// It replaces what is at `path`, and does not block.
StatusOr<UniqueFd> ListenForPrograms(const Settings& settings, const Path& path);

}  // namespace beaver::backend
