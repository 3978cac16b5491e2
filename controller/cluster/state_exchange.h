#pragma once

#include "beaver/v1/peer.pb.h"
#include "controller/cluster/peers.h"
#include "controller/store/store.h"

namespace beaver::controller {

// Keeps the configuration and the id reservations on every controller's own disk, so that etcd can
// lose its data and any one can fill it again. Thread-safe. Its calls block.
class StateExchange {
 public:
  StateExchange(Store& local, const Peers& peers) : local_(local), peers_(peers) {}

  // Leaves this controller, and each other that answers, with the later of their two copies.
  // Returns whether all have answered.
  bool WithAll();
  StatusOr<v1::ControllerState> Answer(const v1::ControllerState& theirs);

 private:
  StatusOr<v1::ControllerState> Read();
  Status Keep(const v1::ControllerState& theirs);
  Status With(const Peers::Relay& peer);

  Store& local_;
  const Peers& peers_;
};

}  // namespace beaver::controller
