// The commands for a standby site. Each declares its arguments, and returns what to do.
#pragma once

#include <CLI/CLI.hpp>

#include "tools/beaverctl/commands.h"

namespace beaver::ctl {

Action AddStandby(CLI::App& command);
Action AddPromote(CLI::App& command);
Action AddSwitchover(CLI::App& command);

}  // namespace beaver::ctl
