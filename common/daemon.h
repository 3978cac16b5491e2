// What every Beaver program does at start-up and exit.
#pragma once

#include <functional>
#include <string>
#include <string_view>

#include "common/event_loop.h"
#include "common/status.h"

namespace beaver {

enum ExitCode : uint8_t { kExitDone = 0, kExitFailed = 1, kExitUsage = 2, kExitRejected = 3 };

// Prints "program: message" if `status` is an error, and returns the exit code for it.
int ExitWith(const Status& status);

// Delivers SIGINT, SIGTERM and SIGHUP through an event loop, and sets up logging.
// Construct it before any thread starts, so that all of them inherit the signal mask.
class Daemon {
 public:
  Daemon();

  EventLoop& loop() { return loop_; }

  // What SIGHUP does. By default, nothing.
  void OnReload(EventLoop::Task task) { reload_ = std::move(task); }

 private:
  void HandleSignal();

  EventLoop loop_;
  UniqueFd signals_;
  EventLoop::Task reload_;
};

// Lets the calling thread run ahead of ordinary ones, if the process may. For threads whose delay
// widens the switch window, and that do little else.
void PreferThisThread();

// The host's name, up to the first dot.
std::string ShortHostName();

uint64_t RandomBits();

}  // namespace beaver
