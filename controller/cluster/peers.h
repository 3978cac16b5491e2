#pragma once

#include <grpcpp/channel.h>

#include <set>

#include "beaver/v1/admin.grpc.pb.h"
#include "controller/cluster/election.h"

namespace beaver::controller {

// The other controllers, as far as the election knows them. Thread-safe.
class Peers {
 public:
  // One call to one of them. If it is made for a caller of ours, it shares that one's deadline and
  // cancellation.
  struct Relay {
    // An UNAVAILABLE becomes one that names the peer, and that a client tries again.
    Status Finish(const grpc::Status& status) const;

    std::string name;
    std::shared_ptr<grpc::Channel> channel;
    std::unique_ptr<v1::Admin::Stub> stub;
    std::unique_ptr<grpc::ClientContext> context;
  };

  // With no `election` there are none.
  Peers(Election* election, std::shared_ptr<CredentialsFile> credentials)
      : election_(election), credentials_(std::move(credentials)) {}

  bool clustered() const { return election_ != nullptr; }
  std::vector<v1::ControllerStatus> All() const;
  std::set<std::string> Names() const;
  std::string own_name() const { return clustered() ? election_->name() : ""; }
  Status Problem() const { return clustered() ? election_->Problem() : OkStatus(); }  // With etcd.
  static bool WasRelayed(const grpc::ServerContext& call);

  // For this controller's own business, the next to lead first. Each call may take `limit`.
  std::vector<Relay> ToOthers(Nanos limit) const;
  // For a further call on such a relay's channel.
  static std::unique_ptr<grpc::ClientContext> NewContext(Nanos limit);
  // A call is relayed once at most.
  StatusOr<Relay> ToLeader(const grpc::ServerContext& call) const;

 private:
  Relay Open(const v1::ControllerStatus& peer, const grpc::ServerContext* call) const;
  bool AwaitConnection(const Relay& relay) const;

  Election* election_;
  std::shared_ptr<CredentialsFile> credentials_;
};

}  // namespace beaver::controller
