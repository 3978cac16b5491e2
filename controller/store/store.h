// What the controller keeps on disk. docs/store.md gives the format.
#pragma once

#include <memory>
#include <mutex>

#include "beaver/v1/admin.pb.h"
#include "controller/rounds/id_allocator.h"
#include "controller/rounds/judged_run.h"
#include "controller/store/retention.h"
#include "controller/store/sqlite.h"
#include "controller/store/state_file.h"

namespace beaver::controller {

// What a controller needs in order to go on where it, or another, left off.
class ConfigStore : public IdReservations {
 public:
  struct SavedConfig {
    v1::Services running;
    std::string file_text;  // The services file, as it was when last read.
  };

  virtual StatusOr<std::optional<SavedConfig>> LoadConfig() = 0;
  virtual Status SaveConfig(const SavedConfig& config) = 0;
};

// Thread-safe. Every write is durable when it returns.
class Store : public ConfigStore {
 public:
  static constexpr int64_t kFormatVersion = 1;

  // Creates the folder if need be, locks it against a second controller, and clears up after a
  // crash.
  static StatusOr<std::unique_ptr<Store>> Open(const Path& folder, const Retention& retention = {});

  StatusOr<Entry> OpenGroup(const std::string& name) override;
  Status Reserve(GroupId group, SnapshotId highest) override;

  StatusOr<std::optional<SavedConfig>> LoadConfig() override;
  Status SaveConfig(const SavedConfig& config) override;

  StatusOr<std::shared_ptr<StateFile>> NewStateFile() const { return StateFile::Create(states_); }

  // Takes over the sealed files, and then applies the retention rule.
  Status Put(const Outcome& outcome, WallTime now);
  Status Expire(WallTime now);
  Status CheckNameFree(const std::string& group, const std::string& name);

  StatusOr<v1::Snapshot> Get(const std::string& id);
  StatusOr<v1::ListSnapshotsResponse> List(const v1::ListSnapshotsRequest& request);
  // It stays readable even if the snapshot is deleted meanwhile.
  StatusOr<UniqueFd> OpenState(const v1::ReadStateRequest& request);
  // Returns the summary. It works on a snapshot that is damaged, and on a full disk.
  StatusOr<v1::Snapshot> Delete(const std::string& id);

 private:
  Store(const Path& folder, const Retention& retention, UniqueFd lock, Database database);

  Status Prepare();
  Status RemoveOrphans();
  Status RestoreBallast() const;
  Status RetryWithoutBallast(const std::function<Status()>& write) const;
  StatusOr<int64_t> Find(const std::string& id);
  Status CheckNameFreeLocked(const std::string& group, const std::string& name);
  Status ExpireLocked(WallTime now);
  Status Remove(const std::vector<int64_t>& numbers);
  Status Damaged(std::string_view what) const;

  const Path states_;
  const Path ballast_;
  const Retention retention_;
  UniqueFd lock_;
  std::mutex mutex_;
  Database database_;
};

Status NameTaken(const std::string& id, const std::string& name);

}  // namespace beaver::controller
