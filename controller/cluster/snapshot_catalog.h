#pragma once

#include <set>

#include "common/etcd/client.h"
#include "common/model/findings.h"
#include "controller/cluster/peer_memory.h"
#include "controller/store/snapshot_store.h"

namespace beaver::controller {

// Lists in etcd the accepted snapshots that each controller has, so that they are known while it is
// down, and which of them it must delete when it is back. Thread-safe. Its calls block, but for
// Examine.
class SnapshotCatalog {
 public:
  struct Holding {
    std::vector<v1::Snapshot> summaries;  // Less those that are to be deleted.
    bool certain = false;                 // Otherwise it may have more.
  };

  SnapshotCatalog(EtcdClient& etcd, SnapshotStore& store, PeerMemory& memory, std::string name)
      : etcd_(etcd), store_(store), memory_(memory), name_(std::move(name)) {}

  // Carries out this controller's deletions, and brings its list up to date.
  Status Sync();
  // Copies the others' deletions from etcd to memory, and from memory what etcd has lost.
  Status SyncOthers();

  // What each controller has that is not among `present`.
  std::map<std::string, Holding> ListAbsent(const std::set<std::string>& present, bool ask_etcd);
  Status DeleteLater(const std::string& holder, const std::string& id);
  bool IsDeleted(const std::string& id) const { return memory_.IsDeleted(id); }

  // This controller's copy does not match its hashes.
  void NoteDamaged(const std::string& id);
  void Examine(Findings& findings) const;

 private:
  using Values = std::map<std::string, std::string>;

  StatusOr<Values> Below(const std::string& start);
  Status WriteInParts(EtcdClient::Values values);
  StatusOr<std::vector<v1::Snapshot>> HeldBy(const std::string& holder);
  Status NoteDeletions();

  EtcdClient& etcd_;
  SnapshotStore& store_;
  PeerMemory& memory_;
  const std::string name_;
  absl::Mutex mutex_;
  uint64_t listed_edition_ ABSL_GUARDED_BY(mutex_) = 0;
  mutable absl::Mutex damage_mutex_;
  std::set<std::string> damaged_ ABSL_GUARDED_BY(damage_mutex_);
};

}  // namespace beaver::controller
