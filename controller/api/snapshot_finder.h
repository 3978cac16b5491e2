#pragma once

#include "common/model/state_codec.h"
#include "controller/api/peers.h"
#include "controller/store/snapshot_store.h"

namespace beaver::controller {

// Reads a snapshot from whichever controller has it, on behalf of one call. Its calls block.
class SnapshotFinder {
 public:
  SnapshotFinder(SnapshotStore& store, const Peers& peers, const grpc::ServerContext& call)
      : store_(store), peers_(peers), call_(call) {}

  StatusOr<v1::Snapshot> Get(const std::string& id) const;
  // The bytes are compressed, and not checked.
  Status ReadState(const v1::ReadStateRequest& request, const ByteSink& sink) const;

  // A controller that is down may have the name too. Then each finds its own first.
  Status CheckNameFree(const std::string& group, const std::string& name) const;

 private:
  Status AskOthers(Status own, const std::function<Status(const Peers::Relay&)>& ask) const;

  SnapshotStore& store_;
  const Peers& peers_;
  const grpc::ServerContext& call_;
};

}  // namespace beaver::controller
