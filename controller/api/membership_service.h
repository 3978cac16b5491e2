#pragma once

#include "beaver/v1/membership.grpc.pb.h"
#include "controller/api/authorization.h"
#include "controller/api/snapshot_finder.h"
#include "controller/runtime/runtime.h"
#include "controller/store/snapshot_store.h"

namespace beaver::controller {

// The members' streams take no thread each: all their events run on the loop. An upload or a
// download has a thread, since it waits for the disk.
class MembershipService : public v1::Membership::WithCallbackMethod_Join<v1::Membership::Service> {
 public:
  MembershipService(Runtime& runtime, SnapshotStore& store, const SnapshotFinder& finder,
                    CredentialsFile* credentials)
      : runtime_(runtime), store_(store), finder_(finder), credentials_(credentials) {}

  using v1::Membership::WithCallbackMethod_Join<v1::Membership::Service>::Join;
  grpc::ServerBidiReactor<v1::MemberUpdate, v1::Instruction>* Join(
      grpc::CallbackServerContext* context) override;
  grpc::Status Upload(grpc::ServerContext* context, grpc::ServerReader<v1::UploadPart>* reader,
                      v1::UploadReply* reply) override;
  grpc::Status Download(grpc::ServerContext* context, const v1::DownloadRequest* request,
                        grpc::ServerWriter<v1::DownloadPart>* writer) override;

 private:
  Status Serve(const grpc::ServerContext& context, const v1::DownloadRequest& request,
               grpc::ServerWriter<v1::DownloadPart>& writer);
  Status Receive(const grpc::ServerContext& context, grpc::ServerReader<v1::UploadPart>& reader);

  Runtime& runtime_;
  SnapshotStore& store_;
  const SnapshotFinder& finder_;
  CredentialsFile* credentials_;  // Null with no TLS.
};

}  // namespace beaver::controller
