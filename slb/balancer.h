#pragma once

#include "slb/settings.h"

namespace beaver::slb {

// Runs the SLB until SIGINT or SIGTERM.
Status RunBalancer(const Settings& settings);

}  // namespace beaver::slb
