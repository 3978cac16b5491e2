#include "controller/api/peer_service.h"

#include <spdlog/spdlog.h>

#include "common/rpc/rpc.h"
#include "controller/api/authorization.h"
#include "controller/api/snapshot_import.h"

namespace beaver::controller {

Status PeerService::Admit(const grpc::ServerContext& context) const {
  ASSIGN_OR_RETURN(const Caller caller, Caller::Identify(context, credentials_));
  return caller.MayActAsPeer();
}

grpc::Status PeerService::ShareState(grpc::ServerContext* context,
                                     const v1::ControllerState* request,
                                     v1::ControllerState* response) {
  if (const Status admitted = Admit(*context); !admitted.ok()) return ToGrpc(admitted);
  StatusOr<v1::ControllerState> own = exchange_.Answer(*request);
  if (!own.ok()) return ToGrpc(own.status());
  *response = *std::move(own);
  return grpc::Status::OK;
}

grpc::Status PeerService::KeepCopy(grpc::ServerContext* context,
                                   grpc::ServerReader<v1::ImportPart>* reader,
                                   v1::KeepCopyReply* /*response*/) {
  const Status admitted = Admit(*context);
  return ToGrpc(admitted.ok() ? Receive(*reader) : admitted);
}

grpc::Status PeerService::Examine(grpc::ServerContext* context,
                                  const v1::ExamineRequest* /*request*/,
                                  v1::ExamineReply* response) {
  const Status admitted = Admit(*context);
  if (admitted.ok()) examine_(*response->mutable_findings());
  return ToGrpc(admitted);
}

// A deletion that is due may free the name.
Status PeerService::Receive(grpc::ServerReader<v1::ImportPart>& reader) {
  v1::ImportPart::End end;
  ASSIGN_OR_RETURN(const Outcome outcome, ReceiveSnapshot(reader, store_, end));
  const v1::Snapshot& snapshot = outcome.snapshot;
  if (catalog_.IsDeleted(snapshot.id())) return Failure("it has been deleted");
  if (!store_.CheckNameFree(snapshot.group(), snapshot.name()).ok()) catalog_.Sync().IgnoreError();
  if (const StatusOr<v1::Snapshot> own = store_.Get(snapshot.id()); own.ok()) {
    return own->time() == snapshot.time()
               ? OkStatus()
               : Error(StatusCode::kAlreadyExists, "it has another snapshot with that id");
  }
  RETURN_IF_ERROR(store_.Put(outcome, std::chrono::system_clock::now(), end.replace()));
  spdlog::info("stored a copy of {}", snapshot.id());
  catalog_.Sync().IgnoreError();
  return OkStatus();
}

}  // namespace beaver::controller
