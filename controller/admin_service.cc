#include "controller/admin_service.h"

#include <absl/time/clock.h>

#include "proto/rpc.h"
#include "proto/services_file.h"

namespace beaver::controller {
namespace {

template <typename Response>
grpc::Status Respond(StatusOr<Response> result, Response* response) {
  if (!result.ok()) return ToGrpc(result.status());
  *response = *std::move(result);
  return grpc::Status::OK;
}

v1::Snapshot WithoutState(v1::Snapshot snapshot) {
  for (v1::BackendResult& backend : *snapshot.mutable_backends()) {
    for (v1::RecorderResult& recorder : *backend.mutable_recorders()) recorder.clear_traffic();
  }
  return snapshot;
}

}  // namespace

grpc::Status AdminService::GetStatus(grpc::ServerContext* /*context*/,
                                     const v1::GetStatusRequest* /*request*/,
                                     v1::FleetStatus* response) {
  *response = loop_.Call([this] { return hub_.Describe(); });
  return grpc::Status::OK;
}

grpc::Status AdminService::GetConfig(grpc::ServerContext* /*context*/,
                                     const v1::GetConfigRequest* /*request*/,
                                     v1::Services* response) {
  *response = loop_.Call([this] { return configuration_.running(); });
  return grpc::Status::OK;
}

grpc::Status AdminService::ApplyConfig(grpc::ServerContext* /*context*/,
                                       const v1::ApplyConfigRequest* request,
                                       v1::ApplyConfigResponse* response) {
  return Respond(Apply(*request), response);
}

grpc::Status AdminService::TakeSnapshot(grpc::ServerContext* /*context*/,
                                        const v1::TakeSnapshotRequest* request,
                                        v1::Snapshot* response) {
  return Respond(Take(*request), response);
}

grpc::Status AdminService::ListSnapshots(grpc::ServerContext* /*context*/,
                                         const v1::ListSnapshotsRequest* request,
                                         v1::ListSnapshotsResponse* response) {
  return Respond(store_.List(*request), response);
}

grpc::Status AdminService::GetSnapshot(grpc::ServerContext* /*context*/,
                                       const v1::GetSnapshotRequest* request,
                                       v1::Snapshot* response) {
  return Respond(store_.Get(request->id()), response);
}

StatusOr<v1::ApplyConfigResponse> AdminService::Apply(const v1::ApplyConfigRequest& request) {
  const std::string name = request.file_name().empty() ? "services.yaml" : request.file_name();
  if (request.yaml().size() > kMaxTextFileBytes) {
    return Invalid("{} is larger than the limit of {} MiB", name, kMaxTextFileBytes >> 20);
  }
  ASSIGN_OR_RETURN(const v1::Services services, ParseServices(name, request.yaml()));
  ASSIGN_OR_RETURN(const std::vector<std::string> changes, loop_.Call([&] {
    auto result = configuration_.Apply(services, request.dry_run());
    hub_.Poll();
    return result;
  }));
  v1::ApplyConfigResponse response;
  response.mutable_changes()->Add(changes.begin(), changes.end());
  response.set_applied(!request.dry_run());
  return response;
}

StatusOr<v1::Snapshot> AdminService::Take(const v1::TakeSnapshotRequest& request) {
  const auto promise = std::make_shared<std::promise<StatusOr<v1::Snapshot>>>();
  auto verdict = promise->get_future();
  loop_.Post([this, promise, request] {
    hub_.TakeSnapshot(request, [promise](auto result) { promise->set_value(std::move(result)); });
  });
  ASSIGN_OR_RETURN(v1::Snapshot snapshot, verdict.get());
  snapshot.set_time(absl::FormatTime("%Y-%m-%dT%H:%M:%E3SZ", absl::Now(), absl::UTCTimeZone()));
  if (snapshot.verdict() == v1::VERDICT_ACCEPTED) {
    RETURN_IF_ERROR(store_.Put(snapshot));
    return snapshot;
  }
  v1::Snapshot stateless = WithoutState(snapshot);
  RETURN_IF_ERROR(store_.Put(stateless));
  return request.return_rejected_state() ? snapshot : stateless;
}

}  // namespace beaver::controller
