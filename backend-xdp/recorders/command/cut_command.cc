#include "backend-xdp/recorders/command/cut_command.h"

#include <poll.h>
#include <sys/socket.h>

#include "backend-xdp/recorders/command/descriptor_wait.h"

namespace beaver::backend {
namespace {

// A command's output closes a moment before it has exited.
constexpr int kExitMilliseconds = 100;

}  // namespace

Status CutCommand::GetReady(const std::stop_token& stop) {
  if (!runner_.recorder().early_cut) return OkStatus();
  std::array<int, 2> ends{};
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0)
    return ErrnoError("cannot make a socket pair");
  line_ = UniqueFd(ends[0]);
  {
    const UniqueFd theirs(ends[1]);
    ASSIGN_OR_RETURN(child_, runner_.StartCut({theirs.get(), theirs.get()}));
  }
  DescriptorWait wait;
  RETURN_IF_ERROR(wait.Watch(line_.get(), [&]() -> StatusOr<bool> {
    const std::optional<Status> heard = Hear("ready");
    RETURN_IF_ERROR(heard.value_or(OkStatus()));
    return heard.has_value();
  }));
  const Nanos timeout = runner_.recorder().timeout;
  return wait.Run(1, SteadyClock::now() + timeout,
                  Failure("the cut command did not print \"ready\" within its timeout ({})",
                          FormatDuration(timeout)),
                  stop);
}

Status CutCommand::Go() {
  if (!line_.valid()) {
    ASSIGN_OR_RETURN(child_, runner_.StartCut());
    return OkStatus();
  }
  // Or its state could be from before the cut.
  if (const std::optional<Status> early = Hear("done"); early || !heard_.empty())
    return early && !early->ok() ? *early : Failure("the cut command did not wait for the cut");
  urgency_.emplace(Urgency::Rank::kCommand, child_->pid());
  return send(line_.get(), "\n", 1, MSG_NOSIGNAL) == 1 ? OkStatus()
                                                       : ErrnoError("cannot reach the cut command");
}

std::optional<Status> CutCommand::Poll() {
  std::optional<Status> result = line_.valid() ? Hear("done") : child_->Finish();
  done_ = result && result->ok();
  if (result) urgency_.reset();
  return result;
}

std::optional<Status> CutCommand::Hear(std::string_view word) {
  std::array<char, 256> buffer{};
  ssize_t size = 0;
  while (heard_.find('\n') == std::string::npos && heard_.size() < buffer.size() &&
         (size = recv(line_.get(), buffer.data(), buffer.size(), MSG_DONTWAIT)) > 0) {
    heard_.append(buffer.data(), size);
  }
  if (size < 0 && errno == EAGAIN) return std::nullopt;
  if (const size_t end = heard_.find('\n');
      heard_.substr(0, end) == word && end != std::string::npos) {
    heard_.erase(0, end + 1);
    return OkStatus();
  }
  if (pollfd exit{child_->fd(), POLLIN, 0};
      heard_.empty() && poll(&exit, 1, kExitMilliseconds) == 1) {
    if (Status status = child_->Finish(); !status.ok()) return status;
  }
  return Failure("with early_cut, the cut command must print \"{}\" here, but printed {}", word,
                 heard_.empty() ? "nothing" : Quoted(heard_.substr(0, heard_.find('\n'))));
}

Status CutCommand::End(const std::stop_token& stop) {
  urgency_.reset();
  const std::unique_ptr<Child> child = std::move(child_);
  const UniqueFd line = std::move(line_);
  if (!done_ || !child || child->pid() == 0) return OkStatus();
  shutdown(line.get(), SHUT_WR);
  DescriptorWait wait;
  RETURN_IF_ERROR(wait.Watch(child->fd(), [] { return true; }));
  RETURN_IF_ERROR(wait.Run(1, SteadyClock::now() + runner_.recorder().timeout,
                           Failure("the cut command did not exit"), stop));
  return child->Finish();
}

}  // namespace beaver::backend
