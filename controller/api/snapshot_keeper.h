#pragma once

#include "common/model/findings.h"
#include "controller/api/snapshot_finder.h"

namespace beaver::controller {

// Stores an accepted snapshot here and on other controllers. From a thread of its own, it keeps the
// catalog, and makes up for copies that are missing. Thread-safe. Its calls block, but for Examine.
class SnapshotKeeper {
 public:
  static constexpr size_t kUsualCopies = 2;

  // `catalog` is null for a single controller. With no `copies`, it makes the usual number if it
  // can.
  SnapshotKeeper(SnapshotStore& store, const Peers& peers, SnapshotCatalog* catalog,
                 std::optional<size_t> copies);

  // Afterwards the snapshot says who has it. With `replace`, any that had its name is deleted.
  Status Keep(Outcome& outcome, bool replace);
  void Examine(Findings& findings) const;

 private:
  Status Spread(v1::Snapshot& snapshot, bool replace);
  Status SendCopy(const Peers::Relay& peer, const v1::Snapshot& snapshot, bool replace);
  void Maintain();
  void NoteNamesakes(const v1::ListSnapshotsResponse& list);
  Status MakeUpCopies(const v1::ListSnapshotsResponse& list);
  void NoteShortfall(const Status& status);

  SnapshotStore& store_;
  const Peers& peers_;
  SnapshotCatalog* const catalog_;
  const SnapshotFinder finder_{store_, peers_, catalog_};
  const bool strict_;
  const size_t copies_;
  absl::Mutex spreading_;  // Or the thread would copy what a call is about to.

  std::set<std::string> seen_peers_;  // These belong to the thread.
  SteadyClock::time_point last_look_;

  mutable absl::Mutex mutex_;
  Status shortfall_ ABSL_GUARDED_BY(mutex_);
  std::map<std::string, std::vector<std::string>> namesakes_ ABSL_GUARDED_BY(mutex_);
  std::optional<PeriodicThread> thread_;
};

}  // namespace beaver::controller
