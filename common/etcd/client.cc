#include "common/etcd/client.h"

#include <absl/strings/match.h>

#include "common/etcd/api.grpc.pb.h"
#include "common/rpc/rpc.h"

namespace beaver {
namespace {

// Short enough that a second endpoint can still renew the lease in time.
constexpr Nanos kEtcdTimeout = 750ms;

using Channel = std::shared_ptr<grpc::Channel>;

constexpr Nanos kLoginTimeout = 2s;  // Checking a password is slow by design.

bool WantsLogin(const Status& status) {
  return absl::IsUnauthenticated(status) ||
         absl::StrContains(status.message(), "user name is empty") ||
         absl::StrContains(status.message(), "invalid auth token") ||
         absl::StrContains(status.message(), "auth store is old");
}

Channel DialEtcd(const std::string& endpoint, CredentialsFile* own, const Path& ca) {
  if (ca.empty()) return Dial(endpoint, own != nullptr ? own->Current().get() : nullptr);
  // With none, gRPC would trust the system's authorities.
  const Credentials nameless{.authorities = ReadFile(ca).value_or("") + "\n"};
  return Dial(endpoint, &nameless);
}

}  // namespace

StatusOr<std::unique_ptr<EtcdClient>> EtcdClient::Open(const EtcdSettings& settings,
                                                       bool insecure) {
  std::shared_ptr<CredentialsFile> credentials;
  if (!settings.tls.empty()) {
    ASSIGN_OR_RETURN(credentials, CredentialsFile::Open(settings.tls));
  } else if (!settings.ca.empty()) {
    ASSIGN_OR_RETURN(const std::string authorities, ReadFile(settings.ca));
    if (!absl::StrContains(authorities, "BEGIN CERTIFICATE"))
      return Invalid("{} holds no certificate", settings.ca.native());
  } else if (!insecure) {
    return Failure(
        "etcd needs TLS: set tls or ca under etcd, or pass --insecure if that network is trusted");
  }
  if (!settings.user.empty()) RETURN_IF_ERROR(ReadFile(settings.password_file).status());
  if (credentials) credentials->ReadInBackground();
  return std::make_unique<EtcdClient>(settings, std::move(credentials));
}

EtcdClient::EtcdClient(EtcdSettings settings, std::shared_ptr<CredentialsFile> credentials)
    : settings_(std::move(settings)),
      credentials_(std::move(credentials)),
      rotation_(settings_.endpoints.size()) {}

// The file is read each time, so the password can change with no restart.
StatusOr<std::string> EtcdClient::LogIn(const Channel& channel) const {
  ASSIGN_OR_RETURN(std::string password, ReadFile(settings_.password_file));
  password.erase(password.find_last_not_of("\r\n") + 1);
  etcdserverpb::AuthenticateRequest request;
  request.set_name(settings_.user);
  request.set_password(password);
  etcdserverpb::AuthenticateResponse response;
  grpc::ClientContext context;
  context.set_deadline(std::chrono::system_clock::now() + kLoginTimeout);
  RETURN_IF_ERROR(
      FromGrpc(etcdserverpb::Auth::Stub(channel).Authenticate(&context, request, &response)));
  return response.token();
}

// A call that is refused for its token has done nothing, so that one is repeated.
template <typename Function>
Status EtcdClient::Call(Function function) {
  absl::ReleasableMutexLock lock(&mutex_);
  const std::string endpoint = settings_.endpoints[rotation_.current()].ToString();
  if (!channel_) channel_ = DialEtcd(endpoint, credentials_.get(), settings_.ca);
  const Channel channel = channel_;
  std::string token = token_;
  lock.Release();

  const auto attempt = [&] {
    grpc::ClientContext context;
    context.set_deadline(std::chrono::system_clock::now() + kEtcdTimeout);
    if (!token.empty()) context.AddMetadata("token", token);
    return FromGrpc(function(channel, context));
  };
  Status status = attempt();
  if (WantsLogin(status) && settings_.user.empty()) {
    status = Failure("it wants a login; set user and password_file under etcd");
  } else if (WantsLogin(status)) {
    const StatusOr<std::string> fresh = LogIn(channel);
    token = fresh.value_or("");
    status = fresh.ok() ? attempt() : fresh.status();
    const absl::MutexLock again(&mutex_);
    token_ = token;
  }
  if (status.ok() || absl::IsNotFound(status)) return status;
  if (absl::StrContains(status.message(), "space exceeded"))
    return Error(StatusCode::kResourceExhausted, "{}", kEtcdOutOfSpace);
  const absl::MutexLock again(&mutex_);
  if (channel_ == channel && !absl::IsPermissionDenied(status)) {
    channel_.reset();
    rotation_.MoveOn(false, SteadyClock::now());
  }
  return Failover(fmt::format("etcd at {}: {}", endpoint, CauseOf(status)));
}

StatusOr<std::vector<EtcdClient::Entry>> EtcdClient::List(const std::string& start,
                                                          uint64_t* raft_term) {
  etcdserverpb::RangeRequest request;
  request.set_key(settings_.prefix + start);
  request.set_range_end(request.key() + '\xff');
  etcdserverpb::RangeResponse response;
  RETURN_IF_ERROR(Call([&](const Channel& channel, grpc::ClientContext& context) {
    return etcdserverpb::KV::Stub(channel).Range(&context, request, &response);
  }));
  if (raft_term != nullptr) *raft_term = response.header().raft_term();
  std::vector<Entry> entries;
  for (const etcdserverpb::Entry& entry : response.entries()) {
    entries.push_back({entry.key().substr(std::min(settings_.prefix.size(), entry.key().size())),
                       entry.value(), entry.create_revision()});
  }
  return entries;
}

Status EtcdClient::Write(const std::optional<Fence>& fence, const Values& values, int64_t lease) {
  etcdserverpb::TxnRequest request;
  if (fence) {
    etcdserverpb::TxnRequest::Condition& condition = *request.add_conditions();
    condition.set_target(1);
    condition.set_key(settings_.prefix + fence->key);
    condition.set_create_revision(fence->created);
  }
  for (const auto& [key, value] : values) {
    if (!value) {
      request.add_operations()->mutable_delete_range()->set_key(settings_.prefix + key);
      continue;
    }
    etcdserverpb::TxnRequest::Put& put = *request.add_operations()->mutable_put();
    put.set_key(settings_.prefix + key);
    put.set_value(*value);
    put.set_lease(lease);
  }
  etcdserverpb::TxnResponse response;
  RETURN_IF_ERROR(Call([&](const Channel& channel, grpc::ClientContext& context) {
    return etcdserverpb::KV::Stub(channel).Txn(&context, request, &response);
  }));
  return response.succeeded() ? OkStatus() : Failover("this controller no longer leads");
}

StatusOr<EtcdClient::Lease> EtcdClient::Grant(std::chrono::seconds lifetime) {
  etcdserverpb::LeaseGrantRequest request;
  request.set_seconds(lifetime.count());
  etcdserverpb::LeaseState state;
  RETURN_IF_ERROR(Call([&](const Channel& channel, grpc::ClientContext& context) {
    return etcdserverpb::Lease::Stub(channel).LeaseGrant(&context, request, &state);
  }));
  return Lease{state.id(), std::chrono::seconds(state.seconds())};
}

StatusOr<EtcdClient::Lease> EtcdClient::Renew(int64_t lease) {
  etcdserverpb::LeaseId request;
  request.set_id(lease);
  etcdserverpb::LeaseState state;
  RETURN_IF_ERROR(Call([&](const Channel& channel, grpc::ClientContext& context) {
    etcdserverpb::Lease::Stub stub(channel);
    const auto stream = stub.LeaseKeepAlive(&context);
    stream->WriteLast(request, {});
    stream->Read(&state);
    return stream->Finish();
  }));
  return Lease{lease, std::chrono::seconds(std::max<int64_t>(state.seconds(), 0))};
}

StatusOr<std::chrono::seconds> EtcdClient::TimeLeft(int64_t lease) {
  etcdserverpb::LeaseId request;
  request.set_id(lease);
  etcdserverpb::LeaseState state;
  RETURN_IF_ERROR(Call([&](const Channel& channel, grpc::ClientContext& context) {
    return etcdserverpb::Lease::Stub(channel).LeaseTimeToLive(&context, request, &state);
  }));
  return std::chrono::seconds(state.seconds());
}

bool EtcdClient::IsOutOfSpace() {
  etcdserverpb::StatusResponse response;
  Call([&](const Channel& channel, grpc::ClientContext& context) {
    return etcdserverpb::Maintenance::Stub(channel).Status(&context, {}, &response);
  }).IgnoreError();
  return std::ranges::any_of(response.errors(), [](const std::string& error) {
    return absl::StrContains(error, "NOSPACE");
  });
}

Status EtcdClient::Revoke(int64_t lease) {
  etcdserverpb::LeaseId request;
  request.set_id(lease);
  etcdserverpb::Ignored ignored;
  const Status status = Call([&](const Channel& channel, grpc::ClientContext& context) {
    return etcdserverpb::Lease::Stub(channel).LeaseRevoke(&context, request, &ignored);
  });
  return absl::IsNotFound(status) ? OkStatus() : status;
}

}  // namespace beaver
