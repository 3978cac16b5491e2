#pragma once

#include "slb/settings.h"

namespace beaver::slb {

// Runs the SLB until SIGINT or SIGTERM.
Status RunBalancer(const Settings& settings, const Path& file);

}  // namespace beaver::slb
