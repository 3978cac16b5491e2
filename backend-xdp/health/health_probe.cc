#include "backend-xdp/health/health_probe.h"

#include <httplib.h>

#include <asio/executor_work_guard.hpp>
#include <asio/io_context.hpp>
#include <asio/ip/tcp.hpp>
#include <asio/ip/udp.hpp>
#include <asio/read_until.hpp>
#include <asio/ssl.hpp>
#include <asio/write.hpp>
#include <optional>

#include "common/clock.h"
#include "common/files.h"

namespace beaver::backend {
namespace {

bool HostForwards(const IpAddress& like) {
  return ReadFile(like.is_v4() ? "/proc/sys/net/ipv4/ip_forward"
                               : "/proc/sys/net/ipv6/conf/all/forwarding")
             .value_or("") == "1\n";
}

// A packet to a VIP would otherwise leave the host, to be balanced. Only those of the backend's own
// family do.
bool KeepOnHost(int fd, const HealthProbe& probe, bool from_own_address) {
  const bool v4 = probe.to.address.is_v4();
  if (!probe.to_vip || (from_own_address && probe.own.is_v4() != v4)) return true;
  const int on = 1;
  const sockaddr_storage local =
      Endpoint{from_own_address ? probe.own : *IpAddress::Parse(v4 ? "127.0.0.1" : "::1")}
          .ToSockaddr();
  return (from_own_address ? setsockopt(fd, SOL_SOCKET, SO_MARK, &kStayMark, sizeof kStayMark)
                           : setsockopt(fd, SOL_SOCKET, SO_BINDTODEVICE, "lo", sizeof "lo")) == 0 &&
         setsockopt(fd, IPPROTO_IP, IP_BIND_ADDRESS_NO_PORT, &on, sizeof on) == 0 &&
         bind(fd, reinterpret_cast<const sockaddr*>(&local), sizeof local) == 0;
}

// Asio's own would not be closed on exec, by which a hold knows it for the agent's.
StatusOr<UniqueFd> OpenProbeSocket(const HealthProbe& probe, int type, bool from_own_address) {
  UniqueFd fd(socket(probe.to.address.family(), type | SOCK_CLOEXEC, 0));
  if (!fd.valid() || !KeepOnHost(fd.get(), probe, from_own_address))
    return ErrnoError("cannot connect");
  return fd;
}

// The socket is not connected, as a server that is bound to all addresses answers from another.
Status ProbeUdp(const HealthProbe& probe, const std::stop_token& stop) {
  const v1::HealthCheck& check = probe.check;
  const asio::ip::udp::endpoint remote(asio::ip::make_address(probe.to.address.ToString()),
                                       probe.to.port);
  ASSIGN_OR_RETURN(UniqueFd fd, OpenProbeSocket(probe, SOCK_DGRAM, true));
  const int on = 1;
  const bool v4 = probe.to.address.is_v4();
  setsockopt(fd.get(), v4 ? IPPROTO_IP : IPPROTO_IPV6, v4 ? IP_RECVERR : IPV6_RECVERR, &on,
             sizeof on);
  asio::io_context io(1);
  asio::ip::udp::socket socket(io, remote.protocol(), fd.Release());
  const std::stop_callback on_stop(stop, [&] { io.stop(); });
  std::error_code error;
  socket.send_to(asio::buffer(check.send()), remote, 0, error);
  if (error) return SystemError(error.value(), "cannot send");
  const Nanos timeout(check.timeout_ns());
  Status result =
      check.has_expect() ? Failure("no answer in {}", FormatDuration(timeout)) : OkStatus();
  std::string answer(UINT16_MAX, '\0');
  socket.async_receive(asio::buffer(answer), [&](std::error_code failed, size_t size) {
    answer.resize(size);
    result = answer.find(check.expect()) != std::string::npos
                 ? OkStatus()
                 : Failure("the answer lacks what is expected");
    if (failed) result = SystemError(failed.value(), "cannot receive");
  });
  io.run_for(timeout);
  return result;
}

// One connection, with one deadline for all that is done on it.
class ProbeConnection : public httplib::Stream {
 public:
  ProbeConnection(Nanos timeout, const std::stop_token& stop)
      : timeout_(timeout), on_stop_(stop, [this] { io_.stop(); }) {}

  Status Connect(const HealthProbe& probe, bool from_own_address) {
    const asio::ip::tcp::endpoint remote(asio::ip::make_address(probe.to.address.ToString()),
                                         probe.to.port);
    ASSIGN_OR_RETURN(UniqueFd fd, OpenProbeSocket(probe, SOCK_STREAM, from_own_address));
    socket_.assign(remote.protocol(), fd.Release());
    socket_.async_connect(remote, [this](std::error_code error) { done_ = {error, 0}; });
    Await("cannot connect");
    return status_;
  }

  // With no `ca`, any certificate will do.
  Status StartTls(const std::string& host, const std::string& ca) {
    asio::ssl::context context(asio::ssl::context::tls_client);
    std::error_code error;
    if (!ca.empty() && context.load_verify_file(ca, error))
      return Failure("cannot read any certificate from {}", ca);
    tls_.emplace(socket_, context);
    std::string name = HostPort::Parse(host).value_or(HostPort{host}).host;
    if (!name.empty() && !IpAddress::Parse(name).ok())
      SSL_ctrl(tls_->native_handle(), SSL_CTRL_SET_TLSEXT_HOSTNAME, TLSEXT_NAMETYPE_host_name,
               name.data());
    if (!ca.empty()) {
      tls_->set_verify_mode(asio::ssl::verify_peer);
      SSL_set1_host(tls_->native_handle(), name.c_str());
    }
    tls_->async_handshake(asio::ssl::stream_base::client, [&](std::error_code failed) {
      done_ = {error = failed, 0};
    });
    Await("TLS fails");
    if (!error || !status_.ok()) return status_;
    const int64_t verdict = ca.empty() ? X509_V_OK : SSL_get_verify_result(tls_->native_handle());
    return Failure("TLS fails: {}",
                   verdict != X509_V_OK ? X509_verify_cert_error_string(verdict) : error.message());
  }

  // The first error, which the HTTP library does not pass on.
  const Status& status() const { return status_; }

  ssize_t write(const char* bytes, size_t size) override {
    OnStream(
        [&](auto& stream) { asio::async_write(stream, asio::buffer(bytes, size), Completion()); });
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

  template <typename Start>
  void OnStream(Start start) {
    tls_ ? start(*tls_) : start(socket_);
  }

  // Scripts answer with lines such as "HTTP/2 200" and a bare LF, which the library would refuse.
  // So it gets the code in a line of our own.
  void ReadStatusLine() {
    OnStream([&](auto& stream) {
      asio::async_read_until(stream, asio::dynamic_buffer(unread_, kLongestStatusLine), '\n',
                             Completion());
    });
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
    OnStream([&](auto& stream) { stream.async_read_some(asio::buffer(unread_), Completion()); });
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
  std::optional<asio::ssl::stream<asio::ip::tcp::socket&>> tls_;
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
  if (check.kind() == v1::CHECK_KIND_UDP) return ProbeUdp(*this, stop);
  const bool tls = check.kind() == v1::CHECK_KIND_HTTPS;
  std::optional<ProbeConnection> connection;
  const auto connect = [&](bool from_own) {
    return connection.emplace(Nanos(check.timeout_ns()), stop).Connect(*this, from_own);
  };
  if (const Status first = connect(tls || from_own_address); !first.ok()) {
    if (tls || !to_vip || !HostForwards(to.address) || !connect(!from_own_address).ok())
      return first;
    from_own_address = !from_own_address;
  }
  if (check.kind() == v1::CHECK_KIND_TCP) return OkStatus();
  if (tls) RETURN_IF_ERROR(connection->StartTls(check.host(), check.ca()));
  ASSIGN_OR_RETURN(const uint32_t code,
                   HttpProbe().Get(*connection, check.host().empty() ? to.ToString() : check.host(),
                                   check.path()));
  const bool good = check.status() != 0 ? code == check.status() : code >= 200 && code < 400;
  return good ? OkStatus() : Failure("status {}", code);
} catch (const std::system_error& error) {  // Asio could not get a descriptor.
  return SystemError(error.code().value(), "cannot connect");
}

}  // namespace beaver::backend
