#include "backend-xdp/recipes/redis/client.h"

#include <fcntl.h>
#include <hiredis/hiredis.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <poll.h>

#include <array>
#include <sstream>

namespace beaver::recipes {
namespace {

Status TlsError(std::string_view what) {
  const auto code = ERR_get_error();
  const char* reason =
      ERR_SYSTEM_ERROR(code) ? strerror(ERR_GET_REASON(code)) : ERR_reason_error_string(code);
  return Failure("{}: {}", what, reason != nullptr ? reason : "the connection closed");
}

}  // namespace

void EncodeCommand(std::span<const std::string_view> command, std::string& out) {
  fmt::format_to(std::back_inserter(out), "*{}\r\n", command.size());
  for (const std::string_view word : command) {
    fmt::format_to(std::back_inserter(out), "${}\r\n", word.size());
    out.append(word).append("\r\n");
  }
}

std::string EncodeCommand(const Words& command) {
  std::string text;
  EncodeCommand(std::vector<std::string_view>(command.begin(), command.end()), text);
  return text;
}

StatusOr<std::string> ReadPassword(const Options& options) {
  ASSIGN_OR_RETURN(std::string password, ReadFile(options.password_file));
  return password.erase(password.find_last_not_of("\r\n") + 1);
}

Info ParseInfo(const std::string& text) {
  Info info;
  std::istringstream lines(text);
  for (std::string line; std::getline(lines, line);) {
    const size_t colon = line.find(':');
    if (colon != std::string::npos) {
      info[line.substr(0, colon)] = line.substr(colon + 1, line.find_first_of(",\r") - colon - 1);
    }
  }
  return info;
}

Redis::Redis(redisContext* context) : context_(context, redisFree), tls_(nullptr, SSL_free) {}

StatusOr<Redis> Redis::Connect(const Options& options, std::optional<Nanos> patience) {
  Redis redis(options.socket.empty() ? redisConnect(options.host.c_str(), options.port)
                                     : redisConnectUnix(options.socket.c_str()));
  if (redis.context_->err != 0) {
    const std::string cause = redis.context_->errstr;
    const bool down = cause == strerror(ECONNREFUSED) || cause == strerror(ENOENT);
    return Error(down ? StatusCode::kUnavailable : StatusCode::kFailedPrecondition,
                 "cannot connect to Redis: {}", cause);
  }
  fcntl(redis.fd(), F_SETFD, FD_CLOEXEC);
  if (patience) redis.SetPatience(*patience);
  if (options.tls) RETURN_IF_ERROR(redis.StartTls(options));
  if (options.password_file.empty()) return redis;
  ASSIGN_OR_RETURN(const std::string password, ReadPassword(options));
  RETURN_IF_ERROR(redis.Run({{"AUTH", options.user, password}}).status());
  return redis;
}

// Debian's hiredis has no TLS, so it only connects and parses. As in redis-cli, the certificate
// must come from the authority, and may have any name.
Status Redis::StartTls(const Options& options) {
  const std::unique_ptr<SSL_CTX, decltype(&SSL_CTX_free)> settings(SSL_CTX_new(TLS_client_method()),
                                                                   SSL_CTX_free);
  SSL_CTX_set_verify(settings.get(), SSL_VERIFY_PEER, nullptr);
  if ((options.ca_certificate.empty()
           ? SSL_CTX_set_default_verify_paths(settings.get())
           : SSL_CTX_load_verify_file(settings.get(), options.ca_certificate.c_str())) != 1) {
    return TlsError("cannot use --cacert");
  }
  const Path& key = options.key.empty() ? options.certificate : options.key;
  if (!options.certificate.empty() &&
      (SSL_CTX_use_certificate_chain_file(settings.get(), options.certificate.c_str()) != 1 ||
       SSL_CTX_use_PrivateKey_file(settings.get(), key.c_str(), SSL_FILETYPE_PEM) != 1)) {
    return TlsError("cannot use --cert and --key");
  }
  tls_.reset(SSL_new(settings.get()));
  SSL_set_fd(tls_.get(), context_->fd);
  errno = 0;
  if (SSL_connect(tls_.get()) == 1) return OkStatus();
  return errno == EAGAIN ? Lost(errno) : TlsError("the TLS handshake with Redis failed");
}

void Redis::SetPatience(Nanos patience) {
  patience_ = std::max<Nanos>(patience, 1us);
  redisSetTimeout(context_.get(), {patience_ / 1s, patience_ % 1s / 1us});
}

Status Redis::Lost(int error) const {
  if (error == EAGAIN) {
    return Error(
        StatusCode::kDeadlineExceeded,
        "Redis did not answer in {}; a command such as MIGRATE may be waiting for a held packet",
        FormatDuration(patience_));
  }
  if (tls_ && ERR_peek_error() != 0) return TlsError("lost Redis");
  return Failure("lost Redis: {}{}", error == 0 ? "it closed the connection" : strerror(error),
                 tls_ ? "" : "; if its port has TLS, pass --tls");
}

Status Redis::Write(std::string_view bytes) {
  errno = 0;
  const bool written = tls_
                           ? SSL_write(tls_.get(), bytes.data(), static_cast<int>(bytes.size())) > 0
                           : WriteAll(context_->fd, bytes, "").ok();
  return written ? OkStatus() : Lost(errno);
}

StatusOr<size_t> Redis::ReadBytes(std::span<char> buffer) {
  ssize_t size = 0;
  do {
    errno = 0;
    size = tls_ ? SSL_read(tls_.get(), buffer.data(), static_cast<int>(buffer.size()))
                : read(fd(), buffer.data(), buffer.size());
  } while (size <= 0 && errno == EINTR);
  if (size <= 0) return Lost(errno);
  return size;
}

bool Redis::HasBytes() const {
  pollfd readable{fd(), POLLIN, 0};
  return (tls_ && SSL_has_pending(tls_.get()) == 1) || poll(&readable, 1, 0) > 0;
}

int Redis::fd() const { return context_->fd; }

Status Redis::ReadMore() {
  std::array<char, 16384> buffer;
  ASSIGN_OR_RETURN(const size_t size, ReadBytes(buffer));
  redisReaderFeed(context_->reader, buffer.data(), size);
  return OkStatus();
}

StatusOr<Words> Redis::Run(const std::vector<Words>& commands) {
  std::string bytes;
  for (const Words& command : commands) bytes += EncodeCommand(command);
  RETURN_IF_ERROR(Write(bytes));
  return Collect(commands.size(), [&](size_t i) { return commands[i].front(); });
}

StatusOr<Words> Redis::Collect(size_t count, const std::function<std::string(size_t)>& name) {
  Words answers;
  Status refusal;
  while (answers.size() < count) {
    void* raw = nullptr;
    if (redisReaderGetReply(context_->reader, &raw) != REDIS_OK)
      return Failure("the server does not speak Redis's protocol");
    if (raw == nullptr) {
      RETURN_IF_ERROR(ReadMore());
      continue;
    }
    const std::unique_ptr<void, decltype(&freeReplyObject)> owner(raw, freeReplyObject);
    const auto* reply = static_cast<redisReply*>(raw);
    if (reply->elements != 0) reply = reply->element[reply->elements - 1];
    const std::string text = reply->str != nullptr ? std::string(reply->str, reply->len) : "";
    if (reply->type == REDIS_REPLY_ERROR)
      refusal.Update(
          Error(StatusCode::kPermissionDenied, "Redis refused {}: {}", name(answers.size()), text));
    answers.push_back(text);
  }
  RETURN_IF_ERROR(refusal);
  return answers;
}

StatusOr<Info> Redis::ReadInfo(const Words& command) {
  ASSIGN_OR_RETURN(const Words answers, Run({command}));
  return ParseInfo(answers.front());
}

}  // namespace beaver::recipes
