#include "controller/api/admin_front.h"

#include "common/rpc/rpc.h"

namespace beaver::controller {
namespace {

using Stub = v1::Admin::Stub;

Status PassOn(const Peers::Relay& relay, auto method, const auto& request, auto* response) {
  return relay.Finish((*relay.stub.*method)(relay.context.get(), request, response));
}

template <typename Message>
Status PassOn(const Peers::Relay& relay, auto method, const auto& request,
              grpc::ServerWriter<Message>* writer) {
  const auto reader = (*relay.stub.*method)(relay.context.get(), request);
  for (Message message; reader->Read(&message);) {
    if (!writer->Write(message)) relay.context->TryCancel();
  }
  return relay.Finish(reader->Finish());
}

template <typename Message>
Status PassOn(const Peers::Relay& relay, auto method, grpc::ServerReader<Message>& reader,
              auto* response) {
  const auto writer = (*relay.stub.*method)(relay.context.get(), response);
  for (Message message; reader.Read(&message) && writer->Write(message);) {
  }
  writer->WritesDone();
  return relay.Finish(writer->Finish());
}

}  // namespace

Status AdminFront::Admit(const grpc::ServerContext& context, Access access) const {
  ASSIGN_OR_RETURN(const Caller caller, Caller::Identify(context, credentials_));
  return access == Access::kRead ? caller.MayRead() : caller.MayChange();
}

grpc::Status AdminFront::AskLeader(Access access, auto local, auto remote,
                                   grpc::ServerContext* context, auto* request, auto* answer) {
  if (const Status admitted = Admit(*context, access); !admitted.ok()) return ToGrpc(admitted);
  if (!peers_.clustered() || local_.Leads()) return (local_.*local)(context, request, answer);
  const StatusOr<Peers::Relay> leader = peers_.ToLeader(*context);
  return ToGrpc(leader.ok() ? PassOn(*leader, remote, *request, answer) : leader.status());
}

grpc::Status AdminFront::AskHere(Access access, auto local, grpc::ServerContext* context,
                                 const auto* request, auto* answer) {
  const Status admitted = Admit(*context, access);
  return admitted.ok() ? (local_.*local)(context, request, answer) : ToGrpc(admitted);
}

grpc::Status AdminFront::GetStatus(grpc::ServerContext* context,
                                   const v1::GetStatusRequest* request, v1::FleetStatus* response) {
  return AskLeader(Access::kRead, &AdminService::GetStatus, &Stub::GetStatus, context, request,
                   response);
}

grpc::Status AdminFront::GetConfig(grpc::ServerContext* context,
                                   const v1::GetConfigRequest* request, v1::Services* response) {
  return AskLeader(Access::kRead, &AdminService::GetConfig, &Stub::GetConfig, context, request,
                   response);
}

grpc::Status AdminFront::ApplyConfig(grpc::ServerContext* context,
                                     const v1::ApplyConfigRequest* request,
                                     v1::ApplyConfigResponse* response) {
  return AskLeader(Access::kChange, &AdminService::ApplyConfig, &Stub::ApplyConfig, context,
                   request, response);
}

grpc::Status AdminFront::SetDrained(grpc::ServerContext* context,
                                    const v1::SetDrainedRequest* request,
                                    v1::ApplyConfigResponse* response) {
  return AskLeader(Access::kChange, &AdminService::SetDrained, &Stub::SetDrained, context, request,
                   response);
}

grpc::Status AdminFront::TraceFlow(grpc::ServerContext* context, const v1::TraceRequest* request,
                                   v1::TraceResponse* response) {
  return AskLeader(Access::kRead, &AdminService::TraceFlow, &Stub::TraceFlow, context, request,
                   response);
}

grpc::Status AdminFront::TakeSnapshot(grpc::ServerContext* context,
                                      const v1::TakeSnapshotRequest* request,
                                      v1::Snapshot* response) {
  return AskLeader(Access::kChange, &AdminService::TakeSnapshot, &Stub::TakeSnapshot, context,
                   request, response);
}

grpc::Status AdminFront::ListSnapshots(grpc::ServerContext* context,
                                       const v1::ListSnapshotsRequest* request,
                                       v1::ListSnapshotsResponse* response) {
  return AskHere(Access::kRead, &AdminService::ListSnapshots, context, request, response);
}

grpc::Status AdminFront::GetSnapshot(grpc::ServerContext* context,
                                     const v1::GetSnapshotRequest* request,
                                     v1::Snapshot* response) {
  return AskHere(Access::kRead, &AdminService::GetSnapshot, context, request, response);
}

grpc::Status AdminFront::ReadState(grpc::ServerContext* context,
                                   const v1::ReadStateRequest* request,
                                   grpc::ServerWriter<v1::StateChunk>* writer) {
  return AskHere(Access::kRead, &AdminService::ReadState, context, request, writer);
}

grpc::Status AdminFront::DeleteSnapshot(grpc::ServerContext* context,
                                        const v1::DeleteSnapshotRequest* request,
                                        v1::Snapshot* response) {
  return AskHere(Access::kChange, &AdminService::DeleteSnapshot, context, request, response);
}

grpc::Status AdminFront::Watch(grpc::ServerContext* context, const v1::WatchRequest* request,
                               grpc::ServerWriter<v1::WatchEvent>* writer) {
  return AskLeader(request->follow() ? Access::kRead : Access::kChange, &AdminService::Watch,
                   &Stub::Watch, context, request, writer);
}

grpc::Status AdminFront::OpenEcho(grpc::ServerContext* context, const v1::OpenEchoRequest* request,
                                  grpc::ServerWriter<v1::EchoReady>* writer) {
  return AskLeader(Access::kChange, &AdminService::OpenEcho, &Stub::OpenEcho, context, request,
                   writer);
}

grpc::Status AdminFront::ImportSnapshot(grpc::ServerContext* context,
                                        grpc::ServerReader<v1::ImportPart>* reader,
                                        v1::Snapshot* response) {
  return AskLeader(Access::kChange, &AdminService::ImportSnapshot, &Stub::ImportSnapshot, context,
                   reader, response);
}

grpc::Status AdminFront::Restore(grpc::ServerContext* context, const v1::RestoreRequest* request,
                                 grpc::ServerWriter<v1::RestoreEvent>* writer) {
  return AskLeader(Access::kChange, &AdminService::Restore, &Stub::Restore, context, request,
                   writer);
}

grpc::Status AdminFront::Unfence(grpc::ServerContext* context, const v1::UnfenceRequest* request,
                                 v1::ApplyConfigResponse* response) {
  return AskLeader(Access::kChange, &AdminService::Unfence, &Stub::Unfence, context, request,
                   response);
}

grpc::Status AdminFront::GetLimits(grpc::ServerContext* context,
                                   const v1::GetLimitsRequest* request, v1::FleetLimits* response) {
  return AskHere(Access::kRead, &AdminService::GetLimits, context, request, response);
}

grpc::Status AdminFront::ForgetLimiter(grpc::ServerContext* context,
                                       const v1::ForgetLimiterRequest* request,
                                       v1::ApplyConfigResponse* response) {
  return AskLeader(Access::kChange, &AdminService::ForgetLimiter, &Stub::ForgetLimiter, context,
                   request, response);
}

grpc::Status AdminFront::GetStandby(grpc::ServerContext* context,
                                    const v1::GetStandbyRequest* request,
                                    v1::StandbyStatus* response) {
  return AskLeader(Access::kRead, &AdminService::GetStandby, &Stub::GetStandby, context, request,
                   response);
}

grpc::Status AdminFront::Promote(grpc::ServerContext* context, const v1::PromoteRequest* request,
                                 v1::PromoteReport* response) {
  return AskLeader(Access::kChange, &AdminService::Promote, &Stub::Promote, context, request,
                   response);
}

grpc::Status AdminFront::FollowPrimary(grpc::ServerContext* context,
                                       const v1::FollowPrimaryRequest* request,
                                       v1::ApplyConfigResponse* response) {
  return AskLeader(Access::kChange, &AdminService::FollowPrimary, &Stub::FollowPrimary, context,
                   request, response);
}

}  // namespace beaver::controller
