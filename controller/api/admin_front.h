#pragma once

#include "controller/api/admin_service.h"
#include "controller/api/authorization.h"

namespace beaver::controller {

// Takes every Admin call, checks the caller, and finds who can answer: this controller, or the
// leader.
class AdminFront : public v1::Admin::Service {
 public:
  // `credentials` is null with no TLS.
  AdminFront(AdminService& local, const Peers& peers, CredentialsFile* credentials)
      : local_(local), peers_(peers), credentials_(credentials) {}

  grpc::Status GetStatus(grpc::ServerContext* context, const v1::GetStatusRequest* request,
                         v1::FleetStatus* response) override;
  grpc::Status GetConfig(grpc::ServerContext* context, const v1::GetConfigRequest* request,
                         v1::Services* response) override;
  grpc::Status ApplyConfig(grpc::ServerContext* context, const v1::ApplyConfigRequest* request,
                           v1::ApplyConfigResponse* response) override;
  grpc::Status SetDrained(grpc::ServerContext* context, const v1::SetDrainedRequest* request,
                          v1::ApplyConfigResponse* response) override;
  grpc::Status TraceFlow(grpc::ServerContext* context, const v1::TraceRequest* request,
                         v1::TraceResponse* response) override;
  grpc::Status TakeSnapshot(grpc::ServerContext* context, const v1::TakeSnapshotRequest* request,
                            v1::Snapshot* response) override;
  grpc::Status ListSnapshots(grpc::ServerContext* context, const v1::ListSnapshotsRequest* request,
                             v1::ListSnapshotsResponse* response) override;
  grpc::Status GetSnapshot(grpc::ServerContext* context, const v1::GetSnapshotRequest* request,
                           v1::Snapshot* response) override;
  grpc::Status ReadState(grpc::ServerContext* context, const v1::ReadStateRequest* request,
                         grpc::ServerWriter<v1::StateChunk>* writer) override;
  grpc::Status DeleteSnapshot(grpc::ServerContext* context,
                              const v1::DeleteSnapshotRequest* request,
                              v1::Snapshot* response) override;
  grpc::Status Watch(grpc::ServerContext* context, const v1::WatchRequest* request,
                     grpc::ServerWriter<v1::WatchEvent>* writer) override;
  grpc::Status OpenEcho(grpc::ServerContext* context, const v1::OpenEchoRequest* request,
                        grpc::ServerWriter<v1::EchoReady>* writer) override;
  grpc::Status ImportSnapshot(grpc::ServerContext* context,
                              grpc::ServerReader<v1::ImportPart>* reader,
                              v1::Snapshot* response) override;
  grpc::Status Restore(grpc::ServerContext* context, const v1::RestoreRequest* request,
                       grpc::ServerWriter<v1::RestoreEvent>* writer) override;
  grpc::Status Unfence(grpc::ServerContext* context, const v1::UnfenceRequest* request,
                       v1::ApplyConfigResponse* response) override;
  grpc::Status GetLimits(grpc::ServerContext* context, const v1::GetLimitsRequest* request,
                         v1::FleetLimits* response) override;
  grpc::Status ForgetLimiter(grpc::ServerContext* context, const v1::ForgetLimiterRequest* request,
                             v1::ApplyConfigResponse* response) override;
  grpc::Status GetStandby(grpc::ServerContext* context, const v1::GetStandbyRequest* request,
                          v1::StandbyStatus* response) override;
  grpc::Status Promote(grpc::ServerContext* context, const v1::PromoteRequest* request,
                       v1::PromoteReport* response) override;
  grpc::Status FollowPrimary(grpc::ServerContext* context, const v1::FollowPrimaryRequest* request,
                             v1::ApplyConfigResponse* response) override;

 private:
  enum class Access : uint8_t { kRead, kChange };

  Status Admit(const grpc::ServerContext& context, Access access) const;

  // `local` is a method of AdminService, and `remote` the stub's of the same name.
  grpc::Status AskLeader(Access access, auto local, auto remote, grpc::ServerContext* context,
                         auto* request, auto* answer);
  grpc::Status AskHere(Access access, auto local, grpc::ServerContext* context, const auto* request,
                       auto* answer);

  AdminService& local_;
  const Peers& peers_;
  CredentialsFile* credentials_;
};

}  // namespace beaver::controller
