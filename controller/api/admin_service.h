#pragma once

#include "beaver/v1/admin.grpc.pb.h"
#include "common/model/findings.h"
#include "controller/api/snapshot_keeper.h"
#include "controller/limits/membership_server.h"
#include "controller/runtime/runtime.h"
#include "controller/store/snapshot_store.h"

namespace beaver::controller {

// This controller's own answers, to calls that AdminFront has let in.
// Each call has a thread of its own for parsing and disk writes, and visits the loop for the rest.
class AdminService : public v1::Admin::Service {
 public:
  struct Limits {
    MembershipServer& server;
    LocalConfigStore& config;
  };

  // `examine` adds what there is to say about this controller.
  AdminService(Runtime& runtime, SnapshotStore& store, const SnapshotFinder& finder,
               SnapshotKeeper& keeper, const Peers& peers, Limits limits,
               CredentialsFile* credentials, std::function<void(Findings&)> examine)
      : runtime_(runtime),
        loop_(runtime.loop),
        store_(store),
        finder_(finder),
        keeper_(keeper),
        peers_(peers),
        limits_(limits),
        credentials_(credentials),
        examine_(std::move(examine)) {}

  bool Leads() const;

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
  StatusOr<v1::FleetLimits> DescribeLimits(const std::string& group);
  StatusOr<Outcome> RunRound(const v1::TakeSnapshotRequest& request);
  StatusOr<v1::ApplyConfigResponse> Apply(const v1::ApplyConfigRequest& request);
  // `change` runs on the store's thread.
  StatusOr<v1::ApplyConfigResponse> Reconfigure(
      const std::function<StatusOr<v1::ApplyConfigResponse>()>& change);
  SnapshotFinder FinderFor(const grpc::ServerContext& call) const;
  StatusOr<v1::TraceResponse> Trace(const v1::TraceRequest& request);
  Status CheckName(const v1::TakeSnapshotRequest& request);
  StatusOr<v1::Snapshot> Take(const v1::TakeSnapshotRequest& request);

  Runtime& runtime_;
  EventLoop& loop_;
  SnapshotStore& store_;
  const SnapshotFinder& finder_;
  SnapshotKeeper& keeper_;
  const Peers& peers_;
  const Limits limits_;
  CredentialsFile* credentials_;  // Null with no TLS.
  const std::function<void(Findings&)> examine_;
};

}  // namespace beaver::controller
