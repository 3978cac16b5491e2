#pragma once

#include <set>

#include "common/etcd/client.h"
#include "controller/store/snapshot_store.h"

namespace beaver::controller {

// Lists in etcd the accepted snapshots that each controller has, so that they are known while it is
// down, and which of them it must delete when it is back. Thread-safe. Its calls block.
class SnapshotCatalog {
 public:
  SnapshotCatalog(EtcdClient& etcd, SnapshotStore& store, std::string name)
      : etcd_(etcd), store_(store), name_(std::move(name)) {}

  // Carries out this controller's deletions, and brings its list up to date.
  Status Sync();

  // Each controller that has ever had a list.
  StatusOr<std::set<std::string>> Holders();
  // The summaries, less those that are to be deleted.
  StatusOr<std::vector<v1::Snapshot>> HeldBy(const std::string& holder);
  Status DeleteLater(const std::string& holder, const std::string& id);

 private:
  StatusOr<std::map<std::string, std::string>> Below(const std::string& start);
  Status WriteInParts(EtcdClient::Values values);

  EtcdClient& etcd_;
  SnapshotStore& store_;
  const std::string name_;
  absl::Mutex mutex_;
  uint64_t listed_edition_ ABSL_GUARDED_BY(mutex_) = 0;
};

}  // namespace beaver::controller
