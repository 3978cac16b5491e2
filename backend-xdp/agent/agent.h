#pragma once

#include "backend-xdp/agent/recorder_kinds.h"

namespace beaver::backend {

// Runs the backend's agent until SIGINT or SIGTERM.
Status RunAgent(const SettingsWithRecorders& settings, const Path& file);

// The programs, VIPs and routes outlast the agent, so that it can restart with no effect on
// traffic. This removes them.
Status Detach(const Settings& settings);

// Tries one recorder on this host, whether or not the agent runs, and prints what it finds.
Status CheckRecorder(const SettingsWithRecorders& settings, const std::string& name);

}  // namespace beaver::backend
