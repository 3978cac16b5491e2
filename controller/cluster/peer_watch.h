#pragma once

#include "common/model/findings.h"
#include "controller/cluster/peer_memory.h"
#include "controller/cluster/peers.h"

namespace beaver::controller {

// Asks each other controller, every second, what it has and what is wrong with it, and has it
// delete what it should have. Thread-safe. Examine never blocks.
class PeerWatch {
 public:
  PeerWatch(const Peers& peers, PeerMemory& memory) : peers_(peers), memory_(memory) {}

  void Examine(Findings& findings) const;

 private:
  void Look();
  void Visit(const Peers::Relay& peer, Findings& findings);

  const Peers& peers_;
  PeerMemory& memory_;
  mutable absl::Mutex mutex_;
  Findings findings_ ABSL_GUARDED_BY(mutex_);
  PeriodicThread thread_{1s, [this] { Look(); }};
};

}  // namespace beaver::controller
