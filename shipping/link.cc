#include "shipping/link.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <poll.h>
#include <sys/socket.h>

#include "common/numbers.h"
#include "common/rpc/x509.h"
#include "shipping/record_file.h"

namespace beaver::shipping {
namespace {

// A lost SYN is sent again after a second. A new try is sooner.
constexpr Nanos kConnectPatience = 900ms;

template <typename Value>
void SetOption(int socket, int level, int name, Value value) {
  setsockopt(socket, level, name, &value, sizeof value);
}

timeval ToTimeval(Nanos time) { return {time / 1s, time % 1s / 1us}; }

Status BindTo(const UniqueFd& socket, const Endpoint& local) {
  const sockaddr_storage address = local.ToSockaddr();
  if (bind(socket.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0)
    return OkStatus();
  return ErrnoError("cannot use {}", local.ToString());
}

}  // namespace

Link::Link(UniqueFd socket, Ends ends, const std::stop_token& stop)
    : socket_(std::move(socket)),
      ends_(std::move(ends)),
      tls_(nullptr, SSL_free),
      on_stop_(stop, [this] { shutdown(fd(), SHUT_RDWR); }) {
  SetOption(fd(), IPPROTO_TCP, TCP_NODELAY, 1);
  SetOption(fd(), SOL_SOCKET, SO_RCVTIMEO, ToTimeval(kPatience));
}

StatusOr<std::unique_ptr<Link>> Link::Dial(const Ends& ends, const std::stop_token& stop) {
  const int family = ends.partner_endpoint.address.family();
  UniqueFd fd(socket(family, SOCK_STREAM | SOCK_CLOEXEC, 0));
  // The partner knows this backend by that address.
  if (ends.own.family() == family) RETURN_IF_ERROR(BindTo(fd, {ends.own, 0}));
  std::unique_ptr<Link> link(new Link(std::move(fd), ends, stop));
  SetOption(link->fd(), SOL_SOCKET, SO_SNDTIMEO, ToTimeval(kConnectPatience));
  const sockaddr_storage address = ends.partner_endpoint.ToSockaddr();
  if (connect(link->fd(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0) {
    return SystemError(
        errno == EINPROGRESS ? ETIMEDOUT : errno,
        fmt::format("cannot reach {} at {}", ends.partner, ends.partner_endpoint.ToString()));
  }
  RETURN_IF_ERROR(link->Secure(false));
  return link;
}

StatusOr<std::unique_ptr<Link>> Link::Accept(UniqueFd socket, const Ends& ends,
                                             const std::stop_token& stop) {
  std::unique_ptr<Link> link(new Link(std::move(socket), ends, stop));
  RETURN_IF_ERROR(link->Secure(true));
  return link;
}

Status Link::Secure(bool as_server) {
  SetOption(fd(), SOL_SOCKET, SO_SNDTIMEO, ToTimeval(kPatience));
  // After a cut, TCP would wait ever longer before it tried again.
  SetOption(fd(), IPPROTO_TCP, TCP_USER_TIMEOUT, static_cast<int>(kPatience / 2 / 1ms));
  if (!ends_.credentials) return OkStatus();
  const std::shared_ptr<const Credentials> own = ends_.credentials->Current();
  if (const Status dated = own->certificate.CheckInDate(); !dated.ok())
    return Failure("{}: {}", ends_.credentials->path().native(), Message(dated));
  const x509::Owned<SSL_CTX, SSL_CTX_free> context(SSL_CTX_new(TLS_method()));
  SSL_CTX_set_min_proto_version(context.get(), TLS1_3_VERSION);
  SSL_CTX_set_num_tickets(context.get(), 0);
  SSL_CTX_set_read_ahead(context.get(), 1);
  SSL_CTX_set_options(context.get(), SSL_OP_IGNORE_UNEXPECTED_EOF);
  SSL_CTX_set_verify(context.get(), SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, nullptr);
  SSL_CTX_use_certificate(context.get(), x509::ReadCerts(own->certificate.pem).front().get());
  SSL_CTX_use_PrivateKey(context.get(), x509::ReadKey(own->key).get());
  for (const x509::Cert& authority : x509::ReadCerts(own->authorities))
    X509_STORE_add_cert(SSL_CTX_get_cert_store(context.get()), authority.get());
  tls_.reset(SSL_new(context.get()));
  SSL_set_fd(tls_.get(), fd());
  ERR_clear_error();
  errno = 0;
  if (const int result = as_server ? SSL_accept(tls_.get()) : SSL_connect(tls_.get());
      result != 1) {
    return Failure("{}; both ends need a certificate of the role site, from one authority",
                   Message(Lost(result)));
  }
  partner_certificate_.pem = x509::ToPem(x509::Cert(SSL_get1_peer_certificate(tls_.get())));
  return CheckPartner();
}

// A stream ends once the certificate expires, or its authority is no longer trusted.
Status Link::CheckPartner() {
  if (!tls_) return OkStatus();
  const std::shared_ptr<const Credentials> own = ends_.credentials->Current();
  if (own == checked_by_ && partner_certificate_.CheckInDate().ok()) return OkStatus();
  const StatusOr<Certificate> verified = own->Verify(partner_certificate_.pem);
  if (!verified.ok()) return Failure("{}: {}", ends_.partner, Message(verified.status()));
  const Principal expected{Role::kSite, ends_.partner};
  if (verified->owner != expected) {
    return Error(StatusCode::kPermissionDenied, "the other end's certificate is for {}, not {}",
                 verified->owner ? verified->owner->ToString() : "no role of Beaver's",
                 expected.ToString());
  }
  partner_certificate_ = *verified;
  checked_by_ = own;
  return OkStatus();
}

Status Link::Lost(int64_t result) const {
  const int error = errno;
  const std::string what = "lost the stream with " + ends_.partner;
  if (const auto code = tls_ ? ERR_get_error() : 0; code != 0 && !ERR_SYSTEM_ERROR(code)) {
    const char* reason = ERR_reason_error_string(code);
    return Failure("{}: {}", what, reason != nullptr ? reason : "TLS failed");
  }
  if (result == 0 || error == 0) return Failure("{}: it was closed", what);
  return SystemError(error == EAGAIN ? ETIMEDOUT : error, what);
}

Status Link::Send(const google::protobuf::MessageLite& message) {
  RETURN_IF_ERROR(CheckPartner());
  std::string frame(sizeof(uint32_t), '\0');
  message.AppendToString(&frame);
  StoreBig<uint32_t>(reinterpret_cast<uint8_t*>(frame.data()), frame.size() - sizeof(uint32_t));
  for (std::string_view rest = frame; !rest.empty();) {
    errno = 0;
    const int64_t sent = tls_ ? SSL_write(tls_.get(), rest.data(), static_cast<int>(rest.size()))
                              : send(fd(), rest.data(), rest.size(), MSG_NOSIGNAL);
    if (sent <= 0 && errno != EINTR) return Lost(sent);
    rest.remove_prefix(std::max<int64_t>(sent, 0));
  }
  return OkStatus();
}

Status Link::ReadExactly(std::string& bytes) {
  for (size_t filled = 0; filled < bytes.size();) {
    errno = 0;
    const size_t wanted = bytes.size() - filled;
    const int64_t size = tls_ ? SSL_read(tls_.get(), &bytes[filled], static_cast<int>(wanted))
                              : recv(fd(), &bytes[filled], wanted, 0);
    if (size <= 0 && errno != EINTR) return Lost(size);
    filled += std::max<int64_t>(size, 0);
  }
  return OkStatus();
}

Status Link::Receive(google::protobuf::MessageLite& message) {
  std::string bytes(sizeof(uint32_t), '\0');
  RETURN_IF_ERROR(ReadExactly(bytes));
  const auto size = LoadBig<uint32_t>(reinterpret_cast<const uint8_t*>(bytes.data()));
  if (size <= kLargestRecord / 2) {
    bytes.resize(size);
    RETURN_IF_ERROR(ReadExactly(bytes));
    if (message.ParseFromString(bytes)) return CheckPartner();
  }
  return Invalid("{} does not speak the log's protocol; if one end has tls, the other needs it too",
                 ends_.partner);
}

bool Link::HasMore() const {
  pollfd readable{fd(), POLLIN, 0};
  return (tls_ && SSL_has_pending(tls_.get()) == 1) || poll(&readable, 1, 0) > 0;
}

StatusOr<UniqueFd> ListenForPartner(uint16_t port) {
  UniqueFd fd(socket(AF_INET6, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  const IpAddress any = fd.valid() ? IpAddress() : IpAddress::FromV4(0);
  if (!fd.valid()) fd = UniqueFd(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  SetOption(fd.get(), IPPROTO_IPV6, IPV6_V6ONLY, 0);
  SetOption(fd.get(), SOL_SOCKET, SO_REUSEADDR, 1);
  RETURN_IF_ERROR(BindTo(fd, {any, port}));
  if (listen(fd.get(), SOMAXCONN) != 0) return ErrnoError("cannot listen on port {}", port);
  return fd;
}

}  // namespace beaver::shipping
