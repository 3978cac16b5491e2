#include "controller/store/id_store.h"

#include <optional>

namespace beaver::controller {

StatusOr<IdStore::Entry> LocalIdStore::OpenGroup(const std::string& name) {
  std::optional<Entry> entry;
  const auto read = [&](const Database::Row& row) {
    entry = {GroupId(row.Integer(0)), SnapshotId(row.Integer(1))};
  };
  RETURN_IF_ERROR(folder_.With([&](Database& database) {
    RETURN_IF_ERROR(database.Run("SELECT vni, reserved FROM groups WHERE name = ?", {name}, read));
    if (entry) return OkStatus();
    return database.Run("INSERT INTO groups (name) VALUES (?) RETURNING vni, reserved", {name},
                        read);
  }));
  if (!entry || entry->id.value() > kHighestVni) return Failure("every VNI has been used");
  return *entry;
}

StatusOr<std::map<std::string, SnapshotId>> LocalIdStore::ListReserved() {
  std::map<std::string, SnapshotId> reserved;
  RETURN_IF_ERROR(folder_.With([&](Database& database) {
    return database.Run("SELECT name, reserved FROM groups", {}, [&](const Database::Row& row) {
      reserved[row.Bytes(0)] = SnapshotId(row.Integer(1));
    });
  }));
  return reserved;
}

Status LocalIdStore::Reserve(GroupId group, SnapshotId highest) {
  return folder_.With([&](Database& database) {
    return folder_.RetryWithoutBallast([&] {
      return database.Run("UPDATE groups SET reserved = max(reserved, ?) WHERE vni = ?",
                          {static_cast<int64_t>(highest.value()), int64_t{group.value()}});
    });
  });
}

}  // namespace beaver::controller
