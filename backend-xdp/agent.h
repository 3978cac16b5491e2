#pragma once

#include "backend-xdp/settings.h"

namespace beaver::backend {

// Runs the backend's agent until SIGINT or SIGTERM.
Status RunAgent(const Settings& settings);

}  // namespace beaver::backend
