#include "controller/api/authorization.h"

#include <grpc/grpc_security.h>

namespace beaver::controller {
namespace {

// gRPC's C++ API has no stable way to change a server's certificate, but its C API has.
class RotatingCredentials : public grpc::ServerCredentials {
 public:
  explicit RotatingCredentials(std::shared_ptr<CredentialsFile> file) : file_(std::move(file)) {}

  void SetAuthMetadataProcessor(
      const std::shared_ptr<grpc::AuthMetadataProcessor>& /*processor*/) override {}

 private:
  int AddPortToServer(const std::string& address, grpc_server* server) override {
    ForgetServed();
    grpc_server_credentials* credentials = grpc_ssl_server_credentials_create_with_options(
        grpc_ssl_server_credentials_create_options_using_config_fetcher(
            GRPC_SSL_REQUEST_AND_REQUIRE_CLIENT_CERTIFICATE_AND_VERIFY, Fetch, this));
    const int port = grpc_server_add_http2_port(server, address.c_str(), credentials);
    grpc_server_credentials_release(credentials);
    return port;
  }

  void ForgetServed() {
    const absl::MutexLock lock(&mutex_);
    served_.reset();
  }

  static grpc_ssl_certificate_config_reload_status Fetch(
      void* data, grpc_ssl_server_certificate_config** config) {
    auto& self = *static_cast<RotatingCredentials*>(data);
    const absl::MutexLock lock(&self.mutex_);
    const std::shared_ptr<const Credentials> current = self.file_->Current();
    if (current == std::exchange(self.served_, current))
      return GRPC_SSL_CERTIFICATE_CONFIG_RELOAD_UNCHANGED;
    const grpc_ssl_pem_key_cert_pair pair{current->key.c_str(), current->certificate.pem.c_str()};
    *config = grpc_ssl_server_certificate_config_create(current->authorities.c_str(), &pair, 1);
    return GRPC_SSL_CERTIFICATE_CONFIG_RELOAD_NEW;
  }

  const std::shared_ptr<CredentialsFile> file_;
  absl::Mutex mutex_;
  std::shared_ptr<const Credentials> served_ ABSL_GUARDED_BY(mutex_);
};

Status Unauthenticated(std::string_view why) {
  return Error(StatusCode::kUnauthenticated, "the controller refuses the certificate: {}", why);
}

}  // namespace

StatusOr<Caller> Caller::Identify(const grpc::ServerContextBase& context, CredentialsFile* own) {
  Caller caller;
  if (own == nullptr || context.peer().starts_with("unix:")) return caller;
  const auto auth = context.auth_context();
  const auto pems = auth ? auth->FindPropertyValues(GRPC_X509_PEM_CERT_PROPERTY_NAME)
                         : std::vector<grpc::string_ref>();
  if (pems.empty()) return Unauthenticated("there is none");
  caller.own_ = own;
  caller.certificate_.pem.assign(pems.front().begin(), pems.front().end());
  RETURN_IF_ERROR(caller.CheckAgain());
  return caller;
}

Status Caller::CheckAgain() {
  if (own_ == nullptr) return OkStatus();
  const std::shared_ptr<const Credentials> current = own_->Current();
  if (current == checked_by_ && certificate_.CheckInDate().ok()) return OkStatus();
  const StatusOr<Certificate> verified = current->Verify(certificate_.pem);
  if (!verified.ok()) return Unauthenticated(Message(verified.status()));
  if (!verified->owner) return Unauthenticated("it has no name of the form beaver://ROLE/NAME");
  certificate_ = *verified;
  checked_by_ = current;
  return OkStatus();
}

Status Caller::Require(std::initializer_list<Role> roles, std::string_view to) const {
  if (!principal() || std::ranges::count(roles, principal()->role) != 0) return OkStatus();
  return Error(StatusCode::kPermissionDenied, "{} may not {}; that needs the role {}",
               principal()->ToString(), to, Name(*roles.begin()));
}

// A controller passes on calls that it has checked itself.
Status Caller::MayRead() const {
  return Require({Role::kReader, Role::kAdmin, Role::kController}, "read this");
}

Status Caller::MayChange() const { return Require({Role::kAdmin, Role::kController}, "do this"); }

Status Caller::MayActAsPeer() const { return Require({Role::kController}, "do this"); }

Status Caller::MayActAs(const Principal& member) const {
  if (!principal() || principal() == member) return OkStatus();
  return Error(StatusCode::kPermissionDenied, "{} may not speak for {}", principal()->ToString(),
               member.ToString());
}

std::shared_ptr<grpc::ServerCredentials> ServeTls(std::shared_ptr<CredentialsFile> file) {
  return std::make_shared<RotatingCredentials>(std::move(file));
}

}  // namespace beaver::controller
