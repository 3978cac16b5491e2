#include "common/subprocess.h"

#include <absl/strings/str_split.h>
#include <spawn.h>
#include <sys/wait.h>

#include <csignal>

namespace beaver {
namespace {

std::vector<char*> ToArgv(const std::vector<std::string>& words) {
  std::vector<char*> argv;
  for (const std::string& word : words) argv.push_back(const_cast<char*>(word.c_str()));
  argv.push_back(nullptr);
  return argv;
}

}  // namespace

std::string SearchPath() {
  const char* path = std::getenv("PATH");
  return fmt::format("{}:/usr/sbin:/sbin", path != nullptr ? path : "/usr/bin:/bin");
}

std::optional<Path> FindProgram(const std::string& program) {
  std::vector<std::string> folders = {""};
  if (program.find('/') == std::string::npos) {
    folders = absl::StrSplit(SearchPath(), ':', absl::SkipEmpty());
  }
  for (const Path folder : folders) {
    if (access((folder / program).c_str(), X_OK) == 0) return folder / program;
  }
  return std::nullopt;
}

StatusOr<pid_t> Spawn(const Command& command, const std::array<int, 3>& streams,
                      const std::vector<std::string>& environment) {
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  for (int fd = 0; fd < 3; ++fd) posix_spawn_file_actions_adddup2(&actions, streams[fd], fd);
  posix_spawn_file_actions_addclosefrom_np(&actions, 3);
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  sigset_t signals;
  sigemptyset(&signals);
  posix_spawnattr_setsigmask(&attributes, &signals);
  sigfillset(&signals);
  posix_spawnattr_setsigdefault(&attributes, &signals);
  posix_spawnattr_setflags(&attributes,
                           POSIX_SPAWN_SETSID | POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF);
  pid_t pid = 0;
  const int error = posix_spawnp(
      &pid, FindProgram(command.front()).value_or(command.front()).c_str(), &actions, &attributes,
      ToArgv(command).data(), environment.empty() ? environ : ToArgv(environment).data());
  posix_spawnattr_destroy(&attributes);
  posix_spawn_file_actions_destroy(&actions);
  if (error != 0) return SystemError(error, "cannot run " + command.front());
  return pid;
}

int Reap(pid_t child) {
  int status = 0;
  if (TEMP_FAILURE_RETRY(waitpid(child, &status, 0)) != child) return -1;
  return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

Status Become(const Command& command) {
  execvp(FindProgram(command.front()).value_or(command.front()).c_str(), ToArgv(command).data());
  return ErrnoError("cannot run {}", command.front());
}

}  // namespace beaver
