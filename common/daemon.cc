#include "common/daemon.h"

#include <sched.h>
#include <spdlog/cfg/env.h>
#include <spdlog/sinks/stdout_sinks.h>
#include <spdlog/spdlog.h>
#include <sys/signalfd.h>
#include <sys/stat.h>

#include <array>
#include <climits>
#include <csignal>
#include <random>

namespace beaver {
namespace {

// The journal takes a line's syslog priority from a prefix, and adds the time itself.
class JournalFormatter : public spdlog::formatter {
 public:
  void format(const spdlog::details::log_msg& message, spdlog::memory_buf_t& out) override {
    constexpr std::array kPriorities = {7, 7, 6, 4, 3, 2, 7};
    fmt::format_to(std::back_inserter(out), "<{}>{}\n", kPriorities[message.level],
                   message.payload);
  }
  std::unique_ptr<formatter> clone() const override { return std::make_unique<JournalFormatter>(); }
};

bool LogsToJournal() {
  const char* stream = std::getenv("JOURNAL_STREAM");
  struct stat log {};
  return stream != nullptr && fstat(STDERR_FILENO, &log) == 0 &&
         stream == fmt::format("{}:{}", log.st_dev, log.st_ino);
}

}  // namespace

int ExitWith(const Status& status) {
  if (status.ok()) return kExitDone;
  fmt::print(stderr, "{}: {}\n", program_invocation_short_name, Message(status));
  return kExitFailed;
}

Daemon::Daemon() {
  // Debian's Abseil otherwise keeps a graph of the order of all locks.
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  spdlog::set_default_logger(spdlog::stderr_logger_mt("beaver"));
  spdlog::set_pattern("%Y-%m-%dT%H:%M:%S.%e %l %v");
  if (LogsToJournal()) spdlog::set_formatter(std::make_unique<JournalFormatter>());
  spdlog::cfg::load_env_levels();

  std::signal(SIGPIPE, SIG_IGN);
  sigset_t handled;
  sigemptyset(&handled);
  for (const int number : {SIGINT, SIGTERM, SIGHUP}) sigaddset(&handled, number);
  pthread_sigmask(SIG_BLOCK, &handled, nullptr);
  signals_ = UniqueFd(signalfd(-1, &handled, SFD_CLOEXEC | SFD_NONBLOCK));
  loop_.Watch(signals_.get(), [this] { HandleSignal(); });
}

void Daemon::HandleSignal() {
  signalfd_siginfo info{};
  if (read(signals_.get(), &info, sizeof info) != sizeof info) return;
  if (info.ssi_signo != SIGHUP) {
    spdlog::info("stopping");
    loop_.Stop();
  } else if (reload_) {
    reload_();
  }
}

void PreferThisThread() {
  const sched_param lowest_realtime{.sched_priority = 1};
  if (sched_setscheduler(0, SCHED_FIFO | SCHED_RESET_ON_FORK, &lowest_realtime) != 0) {
    spdlog::debug(Message(ErrnoError("no real-time priority")));
  }
}

std::string ShortHostName() {
  std::array<char, HOST_NAME_MAX + 1> buffer{};
  gethostname(buffer.data(), buffer.size() - 1);
  const std::string name = buffer.data();
  return name.substr(0, name.find('.'));
}

uint64_t RandomBits() {
  std::random_device device;
  return std::uniform_int_distribution<uint64_t>()(device);
}

}  // namespace beaver
