// Starting other programs. No shell is involved.
#pragma once

#include <sys/types.h>

#include <array>
#include <optional>
#include <string>
#include <vector>

#include "common/files.h"

namespace beaver {

using Command = std::vector<std::string>;

// PATH with the sbin folders added, which `su` leaves out.
std::string SearchPath();

// The executable that `program` names, directly or through SearchPath.
std::optional<Path> FindProgram(const std::string& program);

// Starts a program with the given standard streams and no other descriptor. It gets a session of
// its own, so Ctrl-C does not reach it, and its process group can be ended whole.
// `environment` holds NAME=VALUE entries; with none, it inherits ours.
StatusOr<pid_t> Spawn(const Command& command, const std::array<int, 3>& streams,
                      const std::vector<std::string>& environment = {});

// Waits for a child. Returns its exit code, or 128 plus the number of the signal that ended it.
int Reap(pid_t child);

// Replaces this process. Returns only on an error.
Status Become(const Command& command);

}  // namespace beaver
