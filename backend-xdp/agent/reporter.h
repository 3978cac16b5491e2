#pragma once

#include "backend-xdp/agent/assignment_follower.h"
#include "backend-xdp/recorders/recorder.h"
#include "common/metrics.h"
#include "common/rpc/datagram_socket.h"

namespace beaver::backend {

// Gathers how the backend is doing: for "beaverctl status" and "doctor", and for the metrics. Use
// it on the loop only.
struct Reporter {
  v1::MemberUpdate Report() const;
  void Collect(Metrics& metrics) const;
  std::map<std::string, uint64_t> ReadCounters(bool zeros_too) const;

  const Datapath& datapath;
  const Host& host;
  const Recorder& recorders;
  const DatagramSocket& socket;
  AssignmentFollower& follower;
};

}  // namespace beaver::backend
