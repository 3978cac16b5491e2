#pragma once

#include "controller/settings.h"

namespace beaver::controller {

// Runs the controller until SIGINT or SIGTERM. SIGHUP reloads the services file.
Status RunController(const Settings& settings, bool insecure);

}  // namespace beaver::controller
