#pragma once

#include <absl/synchronization/mutex.h>

#include <memory>

#include "backend-xdp/libbeaver/log_wire.h"
#include "backend-xdp/libbeaver/wire.h"
#include "shipping/service.h"

namespace beaver::backend {

// A program that has shown the agent its log. Nothing in that memory is trusted. Thread-safe.
class LoggingProgram {
 public:
  static StatusOr<std::shared_ptr<LoggingProgram>> Open(UniqueFd socket, const UniqueFd& memory);
  ~LoggingProgram();

  const wire::LogPage& page() const { return *page_; }
  // Until then, its guard notes every cut.
  bool HasHungUp() const;
  // Has the library's thread look at the id.
  void Nudge() const { wire::Send(socket_.get(), wire::Message::Of(wire::Type::kCut)); }

  // Whether the ring still has the log from there on.
  bool Holds(const shipping::LogPosition& position) const;
  StatusOr<std::string> Read(const shipping::LogPosition& position, size_t most) const;

  // Waits for the answer, for as long as `pulse` allows, and returns its file, if any.
  StatusOr<UniqueFd> Ask(const wire::Message& request, const std::vector<int>& files,
                         const shipping::Pulse& pulse);
  StatusOr<shipping::StateAt> TakeCopy(const shipping::Pulse& pulse);

 private:
  LoggingProgram(UniqueFd socket, const wire::LogPage* page, size_t ring_bytes)
      : socket_(std::move(socket)), page_(page), ring_bytes_(ring_bytes) {}

  StatusOr<wire::Received> AwaitAnswer(const shipping::Pulse& pulse)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  const UniqueFd socket_;
  const wire::LogPage* const page_;
  const size_t ring_bytes_;
  absl::Mutex mutex_;
  bool answer_due_ ABSL_GUARDED_BY(mutex_) = false;  // To a request that was given up.
};

inline std::string HistoryName(uint64_t history) { return fmt::format("{:016x}", history); }

// Gives the one program that is attached, or says why there is none.
using ProgramFinder = std::function<StatusOr<std::shared_ptr<LoggingProgram>>()>;

std::unique_ptr<shipping::LogSource> MakeProgramSource(ProgramFinder find, std::string layout);
std::unique_ptr<shipping::LogTarget> MakeProgramTarget(ProgramFinder find, std::string layout,
                                                       const std::stop_token& stop);

}  // namespace beaver::backend
