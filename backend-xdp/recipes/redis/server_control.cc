#include "backend-xdp/recipes/redis/server_control.h"

#include <fcntl.h>
#include <fmt/ranges.h>

#include <future>
#include <thread>

#include "backend-xdp/recipes/redis/client.h"
#include "common/subprocess.h"

namespace beaver::recipes {
namespace {

// From the end of the stop or start command until the port has closed or opened.
constexpr Nanos kPortLimit = 30s;
// A Redis that cannot save never exits, and Debian's unit waits for ever.
constexpr Nanos kStopGrace = 10s;

Status RunQuietly(const Command& command) {
  ASSIGN_OR_RETURN(const UniqueFd nothing, OpenFile("/dev/null", O_RDWR));
  ASSIGN_OR_RETURN(const pid_t pid, Spawn(command, {nothing.get(), nothing.get(), STDERR_FILENO}));
  const int code = Reap(pid);
  return code == 0 ? OkStatus() : Failure("\"{}\" exited with {}", fmt::join(command, " "), code);
}

Status StopUnit(const std::string& unit) {
  std::future<Status> stopped = std::async(std::launch::async, [&] {
    return RunQuietly({"systemctl", "stop", unit});
  });
  if (stopped.wait_for(kStopGrace) == std::future_status::timeout)
    RunQuietly({"systemctl", "kill", "--signal=KILL", unit}).IgnoreError();
  return stopped.get();
}

// Crashes on a damaged file may have used up the unit's start limit.
Status StartUnit(const std::string& unit) {
  RunQuietly({"systemctl", "reset-failed", unit}).IgnoreError();
  return RunQuietly({"systemctl", "start", unit});
}

bool Listens(const Options& options) {
  return !absl::IsUnavailable(Redis::Connect(options, kQuestionLimit).status());
}

bool AwaitPort(const Options& options, bool open) {
  for (const auto start = SteadyClock::now(); Listens(options) != open;
       std::this_thread::sleep_for(kServerPoll)) {
    if (SteadyClock::now() - start > kPortLimit) return false;
  }
  return true;
}

}  // namespace

Status CheckControl(const Options& options, bool up) {
  if (options.unit.empty()) {
    return options.stop.empty() || options.start.empty()
               ? Failure("a restore restarts Redis, so it needs --unit, or --stop and --start")
               : OkStatus();
  }
  if (!RunQuietly({"systemctl", "cat", options.unit}).ok())
    return Failure("systemd has no unit {}", Quoted(options.unit));
  if (up && !RunQuietly({"systemctl", "is-active", options.unit}).ok())
    return Failure("Redis runs, but the unit {} is not active", Quoted(options.unit));
  return OkStatus();
}

// A command may well fail for a server that is stopped already.
Status StopRedis(const Options& options) {
  const bool up = Listens(options);
  const Status stopped =
      options.unit.empty() ? RunQuietly({"sh", "-c", options.stop}) : StopUnit(options.unit);
  if (up && !stopped.ok()) return Failure("cannot stop Redis: {}", Message(stopped));
  return AwaitPort(options, false) ? OkStatus()
                                   : Failure("Redis still listens after the stop command");
}

Status StartRedis(const Options& options) {
  const Status started =
      options.unit.empty() ? RunQuietly({"sh", "-c", options.start}) : StartUnit(options.unit);
  if (!started.ok())
    return Failure("cannot start Redis, and its log says why: {}", Message(started));
  if (!AwaitPort(options, true))
    return Failure("Redis does not listen after the start command; its log says why");
  ASSIGN_OR_RETURN(Redis redis, Redis::Connect(options));
  for (;; std::this_thread::sleep_for(kServerPoll)) {
    StatusOr<Info> info = redis.ReadInfo({"INFO", "persistence"});
    if (absl::IsPermissionDenied(info.status())) return info.status();
    if (!info.ok()) return Failure("Redis ended while it loaded its data; its log says why");
    if ((*info)["loading"] == "0") return OkStatus();
  }
}

}  // namespace beaver::recipes
