#include "backend-xdp/health/health_probe.h"

#include <netinet/in.h>
#include <poll.h>

#include "common/clock.h"
#include "common/numbers.h"
#include "common/unique_fd.h"

namespace beaver::backend {
namespace {

// One connection, with one deadline for all that is done on it.
class ProbeConnection {
 public:
  ProbeConnection(Nanos timeout, int cancel) : timeout_(timeout), cancel_(cancel) {}

  Status Connect(const Endpoint& to, bool to_vip) {
    socket_ = UniqueFd(socket(to.address.family(), SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
    const int fd = socket_.get();
    const sockaddr_storage remote = to.ToSockaddr();
    if ((to_vip && !KeepOnLoopback(to.address.is_v4())) ||
        (connect(fd, reinterpret_cast<const sockaddr*>(&remote), sizeof remote) != 0 &&
         errno != EINPROGRESS)) {
      return ErrnoError("cannot connect");
    }
    RETURN_IF_ERROR(Await(POLLOUT));
    int error = 0;
    socklen_t size = sizeof error;
    getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &size);
    return error == 0 ? OkStatus() : SystemError(error, "cannot connect");
  }

  // Returns the start of the answer. It reads on to the end, or the server would see a reset.
  StatusOr<std::string> Ask(const std::string& request) {
    constexpr size_t kEnough = 1 << 16;
    if (send(socket_.get(), request.data(), request.size(), MSG_NOSIGNAL) < 0)
      return ErrnoError("cannot send");
    std::string answer;
    std::array<char, 4096> buffer;
    Status status;
    while (answer.size() < kEnough && (status = Await(POLLIN)).ok()) {
      const ssize_t size = recv(socket_.get(), buffer.data(), buffer.size(), 0);
      if (size < 0) status = ErrnoError("cannot receive");
      if (size <= 0) break;
      answer.append(buffer.data(), size);
    }
    if (!status.ok() && answer.find('\n') == std::string::npos) return status;
    return answer;
  }

 private:
  // A packet to a VIP would otherwise leave the host, to be balanced.
  bool KeepOnLoopback(bool v4) const {
    const int fd = socket_.get();
    const int on = 1;
    const sockaddr_storage local =
        Endpoint{*IpAddress::Parse(v4 ? "127.0.0.1" : "::1")}.ToSockaddr();
    return setsockopt(fd, SOL_SOCKET, SO_BINDTODEVICE, "lo", sizeof "lo") == 0 &&
           setsockopt(fd, IPPROTO_IP, IP_BIND_ADDRESS_NO_PORT, &on, sizeof on) == 0 &&
           bind(fd, reinterpret_cast<const sockaddr*>(&local), sizeof local) == 0;
  }

  Status Await(int16_t event) {
    std::array<pollfd, 2> sources = {{{socket_.get(), event, 0}, {cancel_, POLLIN, 0}}};
    const timespec left = ToTimespec(std::max<Nanos>(start_ + timeout_ - SteadyClock::now(), 0ns));
    TEMP_FAILURE_RETRY(ppoll(sources.data(), sources.size(), &left, nullptr));
    return sources[0].revents != 0 ? OkStatus()
                                   : Failure("no answer in {}", FormatDuration(timeout_));
  }

  const SteadyClock::time_point start_ = SteadyClock::now();
  const Nanos timeout_;
  const int cancel_;
  UniqueFd socket_;
};

// "HTTP/1.1 200 OK".
Status CheckStatusLine(std::string_view answer, uint32_t wanted) {
  const size_t space = answer.find(' ');
  const auto code = answer.starts_with("HTTP/") && space != std::string_view::npos
                        ? ParseUnsigned(answer.substr(space + 1, 3))
                        : std::nullopt;
  if (!code) return Failure("the answer is not HTTP");
  const bool good = wanted != 0 ? *code == wanted : *code >= 200 && *code < 400;
  return good ? OkStatus() : Failure("status {}", *code);
}

}  // namespace

Status HealthProbe::Run(int cancel) const {
  ProbeConnection connection(Nanos(check.timeout_ns()), cancel);
  RETURN_IF_ERROR(connection.Connect(to, to_vip));
  if (check.kind() != v1::CHECK_KIND_HTTP) return OkStatus();
  ASSIGN_OR_RETURN(
      const std::string answer,
      connection.Ask(fmt::format(
          "GET {} HTTP/1.1\r\nHost: {}\r\nUser-Agent: beaver-health\r\nConnection: close\r\n\r\n",
          check.path(), check.host().empty() ? to.ToString() : check.host())));
  return CheckStatusLine(answer, check.status());
}

}  // namespace beaver::backend
