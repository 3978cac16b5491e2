#pragma once

#include <map>

#include "controller/rounds/id_allocator.h"
#include "controller/store/store_folder.h"

namespace beaver::controller {

// What must survive the controller, so that no VNI or id is ever used twice. Its calls block, and
// what they write is durable when they return.
class IdStore {
 public:
  using Entry = IdReservations::Entry;

  static constexpr uint32_t kHighestVni = (1 << 24) - 1;

  virtual ~IdStore() = default;

  // Adds the group if it is new.
  virtual StatusOr<Entry> OpenGroup(const std::string& name) = 0;
  virtual Status Reserve(GroupId group, SnapshotId highest) = 0;
};

// The one on this controller's own disk. Thread-safe.
class LocalIdStore : public IdStore {
 public:
  explicit LocalIdStore(StoreFolder& folder) : folder_(folder) {}

  StatusOr<Entry> OpenGroup(const std::string& name) override;
  Status Reserve(GroupId group, SnapshotId highest) override;
  // The highest reserved id of each group.
  StatusOr<std::map<std::string, SnapshotId>> ListReserved();

 private:
  StoreFolder& folder_;
};

}  // namespace beaver::controller
