#include "common/rpc/rpc.h"

#include <absl/synchronization/mutex.h>
#include <grpc/support/log.h>
#include <grpcpp/create_channel.h>
#include <grpcpp/security/credentials.h>
#include <spdlog/spdlog.h>

namespace beaver {
namespace {

constexpr const char* kFailoverMark = "beaver/failover";

}  // namespace

std::shared_ptr<grpc::Channel> Dial(const std::string& target, const Credentials* credentials,
                                    const std::string& server_name) {
  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIME_MS, kKeepaliveInterval.count());
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, kKeepaliveTimeout.count());
  arguments.SetInt(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  // Despite its name, this is the timeout of one connection attempt.
  arguments.SetInt(GRPC_ARG_MIN_RECONNECT_BACKOFF_MS, kKeepaliveTimeout.count());
  // A new channel must not inherit an old one's back-off.
  arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  arguments.SetMaxReceiveMessageSize(-1);
  if (credentials == nullptr) {
    return grpc::CreateCustomChannel(target, grpc::InsecureChannelCredentials(), arguments);
  }
  if (!server_name.empty()) arguments.SetSslTargetNameOverride(server_name);
  return grpc::CreateCustomChannel(target,
                                   grpc::SslCredentials({credentials->authorities, credentials->key,
                                                         credentials->certificate.pem}),
                                   arguments);
}

std::shared_ptr<grpc::Channel> DialController(const std::string& target,
                                              const Credentials* credentials) {
  return Dial(target, target.starts_with("unix:") ? nullptr : credentials, kControllerServerName);
}

std::shared_ptr<grpc::Channel> DialController(const Endpoint& controller,
                                              const Credentials* credentials) {
  return DialController((controller.address.is_v4() ? "ipv4:" : "ipv6:") + controller.ToString(),
                        credentials);
}

Status Failover(std::string_view why) {
  Status status = Error(StatusCode::kUnavailable, "{}", why);
  status.SetPayload(kFailoverMark, {});
  return status;
}

bool IsFailover(const Status& status) { return status.GetPayload(kFailoverMark).has_value(); }

std::string CauseOf(const Status& unavailable) {
  const std::string text = Message(unavailable);
  if (IsFailover(unavailable)) return text;
  if (text.find("Ssl handshake") != std::string::npos ||
      text.find("Peer name") != std::string::npos) {
    return "the TLS handshake failed; it may use no TLS, or a certificate that is not trusted here";
  }
  const size_t last_layer = text.rfind(": ");
  const std::string cause = last_layer == std::string::npos ? text : text.substr(last_layer + 2);
  return (cause == "Socket closed" || cause.starts_with("Handshake")) &&
                 text.starts_with("failed to connect")
             ? "it closed the connection; it may want TLS, or another certificate"
             : cause;
}

void SetUpGrpc() {
  // While no call of ours waits on a channel, gRPC reads it only every 5 s. A program that was busy
  // with its output would so miss the controller's pings, and be dropped.
  [[maybe_unused]] static const int kOnce =
      setenv("GRPC_CLIENT_CHANNEL_BACKUP_POLL_INTERVAL_MS", "100", 0);
  // Debian's Abseil otherwise keeps a graph of the order of all of gRPC's locks.
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  gpr_set_log_function([](gpr_log_func_args* entry) { spdlog::debug("grpc: {}", entry->message); });
}

Status FromGrpc(const grpc::Status& status) {
  if (status.error_details() == kFailoverMark) return Failover(status.error_message());
  return {static_cast<StatusCode>(status.error_code()), status.error_message()};
}

grpc::Status ToGrpc(const Status& status) {
  return {static_cast<grpc::StatusCode>(status.code()), Message(status),
          IsFailover(status) ? kFailoverMark : ""};
}

}  // namespace beaver
