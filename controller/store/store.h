#pragma once

#include "controller/store/config_store.h"
#include "controller/store/id_store.h"
#include "controller/store/snapshot_store.h"

namespace beaver::controller {

// All that the controller keeps on its own disk, in one folder.
struct Store {
  static StatusOr<std::unique_ptr<Store>> Open(const Path& path, const Retention& retention = {},
                                               Disk& disk = Disk::Real());

  Store(std::unique_ptr<StoreFolder> opened, const Retention& retention)
      : folder(std::move(opened)), snapshots(*folder, retention) {}

  const std::unique_ptr<StoreFolder> folder;
  LocalIdStore ids{*folder};
  LocalConfigStore config{*folder};
  SnapshotStore snapshots;
};

}  // namespace beaver::controller
