// Starting, watching and ending other programs. No shell is involved.
#pragma once

#include <sys/types.h>

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "common/clock.h"
#include "common/subprocess.h"

namespace beaver::lab {

struct Output {
  int exit_code = 0;  // 128 plus the signal's number, if one ended it.
  std::string out;
  std::string err;
};

// Runs a program to its end.
StatusOr<Output> Run(const Command& command, std::string_view input = "");
// The same, but any exit code other than zero is an error.
Status RunChecked(const Command& command, std::string_view input = "");

// A process that need not be our child. Its start time tells it from a later one with the same id.
struct Process {
  // Starts a program in a session of its own, appending its output to `log`.
  static StatusOr<Process> Start(const Command& command, const Path& log);
  static std::optional<Process> Find(pid_t pid);

  bool Alive() const;
  void Signal(int number) const;
  Nanos CpuTime() const;

  pid_t pid = 0;
  uint64_t start_time = 0;
};

// Signals them all and waits. Any that is still there after a few seconds gets SIGKILL.
Status EndProcesses(const std::vector<Process>& processes, int signal);

// Polls until `done` returns true. Returns false on timeout.
bool WaitUntil(const std::function<bool()>& done, Nanos timeout);

}  // namespace beaver::lab
