#include "tools/lab/namespaces.h"

#include <fcntl.h>
#include <sched.h>
#include <sys/stat.h>

#include <set>
#include <thread>

#include "common/numbers.h"

namespace beaver::lab {
namespace {

Path NamespacePath(const std::string& name) { return Path("/run/netns") / name; }

std::optional<std::pair<dev_t, ino_t>> FileIdentity(const Path& path) {
  struct stat info {};
  if (stat(path.c_str(), &info) != 0) return std::nullopt;
  return std::pair(info.st_dev, info.st_ino);
}

}  // namespace

bool NamespaceExists(const std::string& name) {
  return FileIdentity(NamespacePath(name)).has_value();
}

Status InNamespace(const std::string& name, const std::function<Status()>& task) {
  ASSIGN_OR_RETURN(const UniqueFd handle, OpenFile(NamespacePath(name), O_RDONLY));
  Status status;
  std::thread([&] {
    status = setns(handle.get(), CLONE_NEWNET) == 0 ? task() : ErrnoError("cannot enter {}", name);
  }).join();
  return status;
}

std::vector<Process> ProcessesInNamespaces(const std::vector<std::string>& names) {
  std::set<std::pair<dev_t, ino_t>> wanted;
  for (const std::string& name : names) {
    if (const auto identity = FileIdentity(NamespacePath(name))) wanted.insert(*identity);
  }
  std::vector<Process> processes;
  std::error_code error;
  for (const auto& entry : std::filesystem::directory_iterator("/proc", error)) {
    const auto pid =
        static_cast<pid_t>(ParseUnsigned(entry.path().filename().native()).value_or(0));
    const auto identity = FileIdentity(entry.path() / "ns/net");
    if (pid == 0 || pid == getpid() || !identity || !wanted.contains(*identity)) continue;
    if (const auto process = Process::Find(pid)) processes.push_back(*process);
  }
  return processes;
}

}  // namespace beaver::lab
