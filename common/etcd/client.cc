#include "common/etcd/client.h"

#include "common/etcd/api.grpc.pb.h"
#include "common/rpc/rpc.h"

namespace beaver {
namespace {

// Short enough that a second endpoint can still renew the lease in time.
constexpr Nanos kEtcdTimeout = 750ms;

using Channel = std::shared_ptr<grpc::Channel>;

}  // namespace

StatusOr<std::unique_ptr<EtcdClient>> EtcdClient::Open(const EtcdSettings& settings,
                                                       bool insecure) {
  std::shared_ptr<CredentialsFile> credentials;
  if (!settings.tls.empty()) {
    ASSIGN_OR_RETURN(credentials, CredentialsFile::Open(settings.tls));
  } else if (!insecure) {
    return Failure(
        "etcd needs TLS: set tls under etcd, or pass --insecure if that network is trusted");
  }
  return std::make_unique<EtcdClient>(settings, std::move(credentials));
}

EtcdClient::EtcdClient(EtcdSettings settings, std::shared_ptr<CredentialsFile> credentials)
    : settings_(std::move(settings)),
      credentials_(std::move(credentials)),
      rotation_(settings_.endpoints.size()) {}

template <typename Function>
Status EtcdClient::Call(Function function) {
  absl::ReleasableMutexLock lock(&mutex_);
  const std::string endpoint = settings_.endpoints[rotation_.current()].ToString();
  if (!channel_) channel_ = Dial(endpoint, credentials_ ? credentials_->Current().get() : nullptr);
  const Channel channel = channel_;
  lock.Release();

  grpc::ClientContext context;
  context.set_deadline(std::chrono::system_clock::now() + kEtcdTimeout);
  const Status status = FromGrpc(function(channel, context));
  if (status.ok() || absl::IsNotFound(status)) return status;
  const absl::MutexLock again(&mutex_);
  if (channel_ == channel) {
    channel_.reset();
    rotation_.MoveOn(false, SteadyClock::now());
  }
  return Failover(fmt::format("etcd at {}: {}", endpoint, CauseOf(status)));
}

StatusOr<std::vector<EtcdClient::Entry>> EtcdClient::List(const std::string& start) {
  etcdserverpb::RangeRequest request;
  request.set_key(settings_.prefix + start);
  request.set_range_end(request.key() + '\xff');
  etcdserverpb::RangeResponse response;
  RETURN_IF_ERROR(Call([&](const Channel& channel, grpc::ClientContext& context) {
    return etcdserverpb::KV::Stub(channel).Range(&context, request, &response);
  }));
  std::vector<Entry> entries;
  for (const etcdserverpb::Entry& entry : response.entries()) {
    entries.push_back({entry.key().substr(std::min(settings_.prefix.size(), entry.key().size())),
                       entry.value(), entry.create_revision()});
  }
  return entries;
}

Status EtcdClient::Write(const Fence& fence, const std::map<std::string, std::string>& values,
                         int64_t lease) {
  etcdserverpb::TxnRequest request;
  etcdserverpb::TxnRequest::Condition& condition = *request.add_conditions();
  condition.set_target(1);
  condition.set_key(settings_.prefix + fence.key);
  condition.set_create_revision(fence.created);
  for (const auto& [key, value] : values) {
    etcdserverpb::TxnRequest::Put& put = *request.add_operations()->mutable_put();
    put.set_key(settings_.prefix + key);
    put.set_value(value);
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
