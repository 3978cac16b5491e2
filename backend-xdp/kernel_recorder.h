#pragma once

#include <map>
#include <vector>

#include "backend-xdp/datapath.h"
#include "beaver/v1/snapshot.pb.h"

namespace beaver::backend {

// Packets, bytes and new connections per service and client. BPF counts each packet under the id in
// force, so the state for `s` is the sum of what was counted below `s`.
class KernelRecorder {
 public:
  struct State {
    IdRun ids;
    StatusOr<v1::TrafficCounts> counts;
  };

  KernelRecorder(Datapath& datapath, size_t max_rows) : datapath_(datapath), max_rows_(max_rows) {}

  // The states of all the ids above the previous call's and up to `sid`, in order. Requires a
  // Quiesce since the backend reached `sid`. After a failure, counting starts again from zero.
  // If they are not `wanted`, it only keeps count.
  std::vector<State> Record(SnapshotId sid, bool wanted = true);

 private:
  Status AddUp(IdRun ids, bool wanted, std::vector<State>& states);
  v1::TrafficCounts Totals() const;

  Datapath& datapath_;
  size_t max_rows_;
  SnapshotId recorded_;
  SnapshotId since_;
  std::map<std::pair<ServiceKey, IpAddress>, beaver_count> totals_;
};

}  // namespace beaver::backend
