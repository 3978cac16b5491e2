// What the controller keeps on disk. docs/architecture.md gives the format.
#pragma once

#include <memory>
#include <mutex>

#include "beaver/v1/admin.pb.h"
#include "controller/id_allocator.h"
#include "controller/sqlite.h"

namespace beaver::controller {

// Thread-safe. Every write is durable when it returns.
class Store : public Ledger {
 public:
  static constexpr int64_t kFormatVersion = 1;

  struct SavedConfig {
    v1::Services running;
    std::string file_text;  // The services file, as it was when last read.
  };

  // Creates the folder if need be, and locks it against a second controller.
  static StatusOr<std::unique_ptr<Store>> Open(const Path& folder);

  StatusOr<Entry> OpenGroup(const std::string& name) override;
  Status Reserve(GroupId group, SnapshotId highest) override;

  StatusOr<std::optional<SavedConfig>> LoadConfig();
  Status SaveConfig(const SavedConfig& config);

  Status Put(const v1::Snapshot& snapshot);
  StatusOr<v1::Snapshot> Get(const std::string& id);
  StatusOr<v1::ListSnapshotsResponse> List(const v1::ListSnapshotsRequest& request);

 private:
  Store(UniqueFd lock, Database database)
      : lock_(std::move(lock)), database_(std::move(database)) {}

  Status Prepare();
  Status Damaged(std::string_view what) const;

  UniqueFd lock_;
  std::mutex mutex_;
  Database database_;
};

}  // namespace beaver::controller
