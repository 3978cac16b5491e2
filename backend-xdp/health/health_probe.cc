#include "backend-xdp/health/health_probe.h"

#include <httplib.h>

#include <asio/executor_work_guard.hpp>
#include <asio/io_context.hpp>
#include <asio/ip/tcp.hpp>
#include <asio/read_until.hpp>
#include <asio/write.hpp>
#include <optional>

#include "common/clock.h"

namespace beaver::backend {
namespace {

// One connection, with one deadline for all that is done on it.
class ProbeConnection : public httplib::Stream {
 public:
  ProbeConnection(Nanos timeout, const std::stop_token& stop)
      : timeout_(timeout), on_stop_(stop, [this] { io_.stop(); }) {}

  Status Connect(const Endpoint& to, bool to_vip) {
    const asio::ip::tcp::endpoint remote(asio::ip::make_address(to.address.ToString()), to.port);
    // Asio's own would not be closed on exec, by which a hold knows it for the agent's.
    const int fd = ::socket(to.address.family(), SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd < 0) return ErrnoError("cannot connect");
    socket_.assign(remote.protocol(), fd);
    if (to_vip && !KeepOnLoopback(to.address.is_v4())) return ErrnoError("cannot connect");
    socket_.async_connect(remote, [this](std::error_code error) { done_ = {error, 0}; });
    Await("cannot connect");
    return status_;
  }

  // The first error, which the HTTP library does not pass on.
  const Status& status() const { return status_; }

  ssize_t write(const char* bytes, size_t size) override {
    asio::async_write(socket_, asio::buffer(bytes, size), Completion());
    return Await("cannot send");
  }

  ssize_t read(char* bytes, size_t size) override {
    if (received_ == 0) ReadStatusLine();
    if (unread_.empty() && received_ < kEnough) ReadMore();
    size = unread_.copy(bytes, size);
    unread_.erase(0, size);
    return size == 0 && !status_.ok() ? -1 : static_cast<ssize_t>(size);
  }

  bool is_readable() const override { return true; }
  bool is_writable() const override { return true; }
  void get_remote_ip_and_port(std::string& /*ip*/, int& /*port*/) const override {}
  void get_local_ip_and_port(std::string& /*ip*/, int& /*port*/) const override {}
  socket_t socket() const override { return INVALID_SOCKET; }

 private:
  static constexpr size_t kLongestStatusLine = 1024;
  static constexpr size_t kEnough = 1 << 16;

  // A packet to a VIP would otherwise leave the host, to be balanced.
  bool KeepOnLoopback(bool v4) {
    const int fd = socket_.native_handle();
    const int on = 1;
    const sockaddr_storage local =
        Endpoint{*IpAddress::Parse(v4 ? "127.0.0.1" : "::1")}.ToSockaddr();
    return setsockopt(fd, SOL_SOCKET, SO_BINDTODEVICE, "lo", sizeof "lo") == 0 &&
           setsockopt(fd, IPPROTO_IP, IP_BIND_ADDRESS_NO_PORT, &on, sizeof on) == 0 &&
           bind(fd, reinterpret_cast<const sockaddr*>(&local), sizeof local) == 0;
  }

  // Scripts answer with lines such as "HTTP/2 200" and a bare LF, which the library would refuse.
  // So it gets the code in a line of our own.
  void ReadStatusLine() {
    asio::async_read_until(socket_, asio::dynamic_buffer(unread_, kLongestStatusLine), '\n',
                           Completion());
    if (Await("cannot receive") < 0) unread_.clear();
    received_ = unread_.size() + 1;
    const size_t space = unread_.find(' ');
    const size_t end = std::min(unread_.find('\n'), unread_.size());
    if (!unread_.starts_with("HTTP/") || space >= end) return;
    unread_.replace(0, end + 1,
                    fmt::format("HTTP/1.1{}\r\n", unread_.substr(space, sizeof " 200" - 1)));
  }

  void ReadMore() {
    if (!status_.ok() || ended_) return;
    unread_.resize(4096);
    socket_.async_read_some(asio::buffer(unread_), Completion());
    unread_.resize(std::max<ssize_t>(Await("cannot receive"), 0));
    received_ += unread_.size();
  }

  std::function<void(std::error_code, size_t)> Completion() {
    return [this](std::error_code error, size_t size) { done_ = {error, size}; };
  }

  // Waits for the one operation that is under way. Returns its size, or -1.
  ssize_t Await(std::string_view what) {
    while (!done_ && io_.run_one_until(start_ + timeout_) != 0) {
    }
    const auto done = std::exchange(done_, std::nullopt);
    if (!done) {
      socket_.close();
      status_.Update(Failure("no answer in {}", FormatDuration(timeout_)));
    } else if (done->first.category() == asio::system_category() && done->first) {
      status_.Update(SystemError(done->first.value(), what));
    }
    ended_ = done && done->first;
    return status_.ok() ? static_cast<ssize_t>(done->second) : -1;
  }

  const SteadyClock::time_point start_ = SteadyClock::now();
  const Nanos timeout_;
  std::string unread_;
  size_t received_ = 0;
  bool ended_ = false;
  std::optional<std::pair<std::error_code, size_t>> done_;
  Status status_;
  asio::io_context io_{1};
  asio::executor_work_guard<asio::io_context::executor_type> work_{io_.get_executor()};
  asio::ip::tcp::socket socket_{io_};
  std::stop_callback<std::function<void()>> on_stop_;
};

// The library's client, on a connection that is already open.
class HttpProbe : private httplib::ClientImpl {
 public:
  HttpProbe() : ClientImpl("") {
    set_url_encode(false);
    set_decompress(false);
  }

  // Returns the status code. It reads on to the end, or the server would see a reset, but only the
  // first line counts.
  StatusOr<uint32_t> Get(ProbeConnection& connection, const std::string& host,
                         const std::string& path) {
    httplib::Request request;
    request.method = "GET";
    request.path = path;
    request.headers = {{"Host", host}, {"User-Agent", "beaver-health"}};
    httplib::Response response;
    httplib::Error error{};
    request.content_receiver = [](const char*, size_t, uint64_t, uint64_t) { return true; };
    process_request(connection, request, response, true, error);
    if (response.status > 0) return response.status;
    RETURN_IF_ERROR(connection.status());
    return Failure("the answer is not HTTP");
  }
};

}  // namespace

Status HealthProbe::Run(const std::stop_token& stop) const try {
  ProbeConnection connection(Nanos(check.timeout_ns()), stop);
  RETURN_IF_ERROR(connection.Connect(to, to_vip));
  if (check.kind() != v1::CHECK_KIND_HTTP) return OkStatus();
  ASSIGN_OR_RETURN(const uint32_t code,
                   HttpProbe().Get(connection, check.host().empty() ? to.ToString() : check.host(),
                                   check.path()));
  const bool good = check.status() != 0 ? code == check.status() : code >= 200 && code < 400;
  return good ? OkStatus() : Failure("status {}", code);
} catch (const std::system_error& error) {  // Asio could not get a descriptor.
  return SystemError(error.code().value(), "cannot connect");
}

}  // namespace beaver::backend
