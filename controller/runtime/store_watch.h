#pragma once

#include "common/metrics.h"
#include "common/model/findings.h"
#include "common/threads.h"
#include "controller/store/snapshot_store.h"

namespace beaver::controller {

// Knows how much room the store has, and how old its snapshots are. It looks each second, from a
// thread of its own, so that its calls never wait for the disk. Thread-safe.
class StoreWatch {
 public:
  explicit StoreWatch(SnapshotStore& store) : store_(store) {}

  // An error while the next snapshot may not fit.
  Status Health() const;
  void Examine(Findings& findings) const;
  void Collect(Metrics& metrics) const;

 private:
  struct Reading {
    uint64_t edition = 0;
    std::optional<std::filesystem::space_info> space;
    uint64_t size_of_next = 0;
    bool lost_services = false;
    std::map<std::string, absl::Time> newest;  // By group: the cut of one that left nobody out.
  };

  void Look();
  Status ReadSnapshots(Reading& reading);
  Reading Latest() const;

  SnapshotStore& store_;
  mutable absl::Mutex mutex_;
  Reading reading_ ABSL_GUARDED_BY(mutex_);
  PeriodicThread thread_{1s, [this] { Look(); }};
};

}  // namespace beaver::controller
