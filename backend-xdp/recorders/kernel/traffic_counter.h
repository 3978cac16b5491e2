#pragma once

#include "backend-xdp/datapath/datapath.h"

namespace beaver::backend {

// Packets, bytes and new connections per service and client. BPF counts each packet under the id in
// force, so the state for `s` is the sum of what was counted below `s`.
class TrafficCounter {
 public:
  TrafficCounter(Datapath& datapath, size_t max_rows) : datapath_(datapath), max_rows_(max_rows) {}

  // The states of all the ids above the previous call's and up to `sid`, with no group or name set.
  // Requires a Quiesce since the backend reached `sid`. After a failure, counting starts again from
  // zero. If they are not `wanted`, it only keeps count.
  std::optional<v1::RecordedState> Record(SnapshotId sid, bool wanted = true);

  // An earlier agent has counted here, so the states say at which id these counts begin.
  void NoteRestart() { restarted_ = true; }

 private:
  struct Total {
    void Add(const beaver_count& more);

    beaver_count count{};
    uint32_t row = 0;  // In the message that is being built.
  };

  Status AddUp(IdRun ids, v1::RecordedState* state);
  void ListTotals(v1::TrafficCounts& counts);

  Datapath& datapath_;
  size_t max_rows_;
  SnapshotId recorded_;
  SnapshotId since_;
  SnapshotId first_;  // The id at the first Record.
  bool restarted_ = false;
  std::map<std::pair<ServiceKey, IpAddress>, Total> totals_;
};

}  // namespace beaver::backend
