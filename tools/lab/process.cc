#include "tools/lab/process.h"

#include <absl/strings/str_split.h>
#include <fcntl.h>
#include <fmt/ranges.h>
#include <sys/mman.h>
#include <sys/wait.h>

#include <algorithm>
#include <csignal>
#include <thread>

#include "common/numbers.h"

namespace beaver::lab {
namespace {

// Fields of /proc/PID/stat, counted from the one after the name.
enum StatField : uint8_t {
  kState = 0,
  kUserTicks = 11,
  kSystemTicks = 12,
  kThreads = 17,
  kStartTime = 19,
};

std::vector<std::string> ReadStat(pid_t pid) {
  const std::string stat = ReadFile(fmt::format("/proc/{}/stat", pid)).value_or("");
  const size_t name_end = stat.rfind(") ");
  if (name_end == std::string::npos) return {};
  return absl::StrSplit(stat.substr(name_end + 2), ' ');
}

uint64_t StatNumber(const std::vector<std::string>& stat, StatField field) {
  return field < stat.size() ? ParseUnsigned(stat[field]).value_or(0) : 0;
}

}  // namespace

StatusOr<Output> Run(const Command& command, std::string_view input) {
  const UniqueFd in(memfd_create("in", MFD_CLOEXEC));
  const UniqueFd out(memfd_create("out", MFD_CLOEXEC));
  const UniqueFd err(memfd_create("err", MFD_CLOEXEC));
  RETURN_IF_ERROR(WriteAll(in.get(), input, "a program's input"));
  lseek(in.get(), 0, SEEK_SET);
  ASSIGN_OR_RETURN(const pid_t pid, Spawn(command, {in.get(), out.get(), err.get()}));
  Output output{Reap(pid)};
  ASSIGN_OR_RETURN(output.out, ReadFile(DescriptorPath(out)));
  ASSIGN_OR_RETURN(output.err, ReadFile(DescriptorPath(err)));
  return output;
}

Status RunChecked(const Command& command, std::string_view input) {
  ASSIGN_OR_RETURN(const Output output, Run(command, input));
  if (output.exit_code == 0) return OkStatus();
  return Failure("{} failed: {}", fmt::join(command, " "),
                 output.err.substr(0, output.err.find('\n')));
}

StatusOr<Process> Process::Start(const Command& command, const Path& log) {
  ASSIGN_OR_RETURN(const UniqueFd nothing, OpenFile("/dev/null", O_RDONLY));
  ASSIGN_OR_RETURN(const UniqueFd output, OpenFile(log, O_WRONLY | O_CREAT | O_APPEND, 0644));
  ASSIGN_OR_RETURN(const pid_t pid, Spawn(command, {nothing.get(), output.get(), output.get()}));
  return Find(pid).value_or(Process{pid});
}

std::optional<Process> Process::Find(pid_t pid) {
  const std::vector<std::string> stat = ReadStat(pid);
  if (stat.empty()) return std::nullopt;
  return Process{pid, StatNumber(stat, kStartTime)};
}

// A zombie still holds its sockets until its last thread has gone.
bool Process::Alive() const {
  const std::vector<std::string> stat = ReadStat(pid);
  if (stat.empty() || StatNumber(stat, kStartTime) != start_time) return false;
  if (stat[kState] != "Z" || StatNumber(stat, kThreads) > 1) return true;
  waitpid(pid, nullptr, WNOHANG);
  return false;
}

void Process::Signal(int number) const {
  if (Alive()) kill(pid, number);
}

Nanos Process::CpuTime() const {
  const std::vector<std::string> stat = ReadStat(pid);
  return Nanos(1s) * (StatNumber(stat, kUserTicks) + StatNumber(stat, kSystemTicks)) /
         sysconf(_SC_CLK_TCK);
}

Status EndProcesses(const std::vector<Process>& processes, int signal) {
  for (const int number : {signal, SIGKILL}) {
    for (const Process& process : processes) process.Signal(number);
    if (WaitUntil([&] { return std::ranges::none_of(processes, &Process::Alive); }, 5s)) {
      return OkStatus();
    }
  }
  return Failure("a process survived SIGKILL");
}

bool WaitUntil(const std::function<bool()>& done, Nanos timeout) {
  const auto deadline = SteadyClock::now() + timeout;
  for (Nanos pause = 1ms; !done(); pause = std::min<Nanos>(2 * pause, 20ms)) {
    if (SteadyClock::now() > deadline) return false;
    std::this_thread::sleep_for(pause);
  }
  return true;
}

}  // namespace beaver::lab
