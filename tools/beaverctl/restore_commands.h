// The commands that bring a snapshot back. Each declares its arguments, and returns what to do.
#pragma once

#include "common/command_line.h"
#include "tools/beaverctl/commands.h"

namespace beaver::ctl {

Action AddImport(CLI::App& command);
Action AddRestore(CLI::App& command);
Action AddUnfence(CLI::App& command);

}  // namespace beaver::ctl
