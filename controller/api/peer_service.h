#pragma once

#include "beaver/v1/peer.grpc.pb.h"
#include "controller/cluster/snapshot_catalog.h"
#include "controller/cluster/state_exchange.h"

namespace beaver::controller {

// Answers the other controllers, each call on a thread of its own.
class PeerService : public v1::Peer::Service {
 public:
  // `credentials` is null with no TLS.
  PeerService(StateExchange& exchange, SnapshotStore& store, SnapshotCatalog& catalog,
              CredentialsFile* credentials, std::function<void(Findings&)> examine)
      : exchange_(exchange),
        store_(store),
        catalog_(catalog),
        credentials_(credentials),
        examine_(std::move(examine)) {}

  grpc::Status ShareState(grpc::ServerContext* context, const v1::ControllerState* request,
                          v1::ControllerState* response) override;
  grpc::Status KeepCopy(grpc::ServerContext* context, grpc::ServerReader<v1::ImportPart>* reader,
                        v1::KeepCopyReply* response) override;
  grpc::Status Examine(grpc::ServerContext* context, const v1::ExamineRequest* request,
                       v1::ExamineReply* response) override;

 private:
  Status Admit(const grpc::ServerContext& context) const;
  Status Receive(grpc::ServerReader<v1::ImportPart>& reader);

  StateExchange& exchange_;
  SnapshotStore& store_;
  SnapshotCatalog& catalog_;
  CredentialsFile* credentials_;
  const std::function<void(Findings&)> examine_;
};

}  // namespace beaver::controller
