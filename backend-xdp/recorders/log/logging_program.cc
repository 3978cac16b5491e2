#include "backend-xdp/recorders/log/logging_program.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/mman.h>
#include <sys/stat.h>

#include "common/text.h"

namespace beaver::backend {

// Memory that could shrink would let the program crash the agent.
StatusOr<std::shared_ptr<LoggingProgram>> LoggingProgram::Open(UniqueFd socket,
                                                               const UniqueFd& memory) {
  struct stat info {};
  const int seals = fcntl(memory.get(), F_GET_SEALS);
  if (seals < 0 || (seals & F_SEAL_SHRINK) == 0 || fstat(memory.get(), &info) != 0 ||
      std::cmp_less_equal(info.st_size, wire::kLogRingOffset))
    return Invalid("its log is not in sealed memory");
  const void* mapped = mmap(nullptr, info.st_size, PROT_READ, MAP_SHARED, memory.get(), 0);
  if (mapped == MAP_FAILED) return ErrnoError("cannot map its log");
  return std::shared_ptr<LoggingProgram>(
      new LoggingProgram(std::move(socket), static_cast<const wire::LogPage*>(mapped),
                         info.st_size - wire::kLogRingOffset));
}

LoggingProgram::~LoggingProgram() {
  munmap(const_cast<wire::LogPage*>(page_), wire::kLogRingOffset + ring_bytes_);
}

bool LoggingProgram::HasHungUp() const {
  pollfd closed{socket_.get(), POLLRDHUP, 0};
  return poll(&closed, 1, 0) > 0;
}

bool LoggingProgram::Holds(const shipping::LogPosition& position) const {
  return position.history == HistoryName(page_->history) && position.offset <= page_->end &&
         page_->overwriting - position.offset <= ring_bytes_;
}

// The program does not wait for the reader, so the bytes count only if they were still there
// afterwards.
StatusOr<std::string> LoggingProgram::Read(const shipping::LogPosition& position,
                                           size_t most) const {
  const size_t size = std::min<uint64_t>({page_->end - position.offset, most, ring_bytes_});
  const std::string_view ring(reinterpret_cast<const char*>(page_) + wire::kLogRingOffset,
                              ring_bytes_);
  std::string bytes(ring.substr(position.offset % ring_bytes_, size));
  bytes += ring.substr(0, size - bytes.size());
  std::atomic_thread_fence(std::memory_order_acquire);
  if (Holds(position)) return bytes;
  if (position.history != HistoryName(page_->history))
    return Failure("the program's state has been replaced");
  return Failure("the log has outrun the program's spool of {}", FormatSize(ring_bytes_));
}

StatusOr<wire::Received> LoggingProgram::AwaitAnswer(const shipping::Pulse& pulse) {
  constexpr int kPulseMilliseconds = 50;
  for (pollfd readable{socket_.get(), POLLIN, 0}; poll(&readable, 1, kPulseMilliseconds) <= 0;)
    RETURN_IF_ERROR(pulse());
  std::optional<wire::Received> answer = wire::Receive(socket_.get());
  if (!answer) return Failure("the program has ended");
  answer_due_ = false;
  return *std::move(answer);
}

StatusOr<UniqueFd> LoggingProgram::Ask(const wire::Message& request, const std::vector<int>& files,
                                       const shipping::Pulse& pulse) {
  const absl::MutexLock lock(&mutex_);
  if (answer_due_) RETURN_IF_ERROR(AwaitAnswer(pulse).status());
  if (!wire::Send(socket_.get(), request, files)) return ErrnoError("cannot reach the program");
  answer_due_ = true;
  ASSIGN_OR_RETURN(wire::Received answer, AwaitAnswer(pulse));
  if (const std::string error = answer.message.Text(); !error.empty())
    return Failure("the program says: {}", Printable(error));
  return answer.descriptors.empty() ? UniqueFd() : std::move(answer.descriptors.front());
}

StatusOr<shipping::StateAt> LoggingProgram::TakeCopy(const shipping::Pulse& pulse) {
  ASSIGN_OR_RETURN(UniqueFd file, Ask(wire::Message::Of(wire::Type::kCopy), {}, pulse));
  struct stat info {};
  wire::CopyTrailer trailer{};
  if (fstat(file.get(), &info) != 0 || !S_ISREG(info.st_mode) ||
      pread(file.get(), &trailer, sizeof trailer,
            info.st_size - static_cast<off_t>(sizeof trailer)) != sizeof trailer)
    return Invalid("the program's copy is not in a regular file");
  return shipping::StateAt{{HistoryName(trailer.history), trailer.offset}, std::move(file)};
}

}  // namespace beaver::backend
