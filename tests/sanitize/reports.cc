// The sanitizers' options, and where their reports go. Both are compiled in, since a save command
// does not inherit the agent's environment.

#include <sanitizer/common_interface_defs.h>
#include <unistd.h>

#include <cerrno>
#include <chrono>
#include <string>

// handle_abort makes a report of a failed assertion, or of an uncaught exception.
// NOLINTBEGIN(bugprone-reserved-identifier,readability-identifier-naming)
extern "C" {
const char* __asan_default_options() { return "handle_abort=1:handle_sigill=1"; }
const char* __lsan_default_options() {
  return "print_suppressions=0:"
         "suppressions='" BEAVER_SOURCE "/tests/sanitize/lsan_suppressions.txt'";
}
const char* __ubsan_default_options() { return "print_stacktrace=1"; }
const char* __tsan_default_options() {
  return "handle_abort=1:handle_sigill=1:atexit_sleep_ms=0:second_deadlock_stack=1:"
         "suppressions='" BEAVER_SOURCE "/tests/sanitize/tsan_suppressions.txt'";
}
}
// NOLINTEND(bugprone-reserved-identifier,readability-identifier-naming)

namespace beaver::test {
namespace {

// The folder exists while tools/sanitize runs; otherwise reports go to standard error. The time is
// in the name because each test's process ids start again from 1.
[[gnu::constructor]] void SendReportsToFolder() {
  const std::string folder = BEAVER_BUILD "/reports/";
  if (access(folder.c_str(), W_OK) != 0) return;
  const auto now = std::chrono::system_clock::now().time_since_epoch().count();
  const std::string path = folder + std::to_string(now) + "-" + program_invocation_short_name;
  __sanitizer_set_report_path(path.c_str());
}

}  // namespace
}  // namespace beaver::test
