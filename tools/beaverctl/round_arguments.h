// The arguments of the commands that start rounds. Each function declares them, and returns what to
// do if the command is chosen.
#pragma once

#include "common/command_line.h"
#include "tools/beaverctl/commands.h"

namespace beaver::ctl {

Action AddSnapshot(CLI::App& command);
Action AddWatch(CLI::App& command);
Action AddReport(CLI::App& command);
Action AddCalibrate(CLI::App& command);

}  // namespace beaver::ctl
