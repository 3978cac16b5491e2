#pragma once

#include <set>

#include "beaver/v1/admin.pb.h"
#include "controller/rounds/judged_run.h"
#include "controller/store/retention.h"
#include "controller/store/state_file.h"
#include "controller/store/store_folder.h"

namespace beaver::controller {

// The snapshots and their files. Thread-safe. Its calls block, and what they write is durable when
// they return.
class SnapshotStore {
 public:
  SnapshotStore(StoreFolder& folder, const Retention& retention)
      : folder_(folder), retention_(retention) {}

  // Clears up after a crash. Call it before any other.
  Status RemoveOrphans();

  StatusOr<std::shared_ptr<StateFile>> NewStateFile() const {
    return StateFile::Create(folder_.states(), folder_.disk());
  }

  // Takes over the sealed files, and then applies the retention rule. With `replace`, any snapshot
  // that has its name goes in the same transaction.
  Status Put(const Outcome& outcome, WallTime now, bool replace = false);
  Status Expire(WallTime now);
  Status CheckNameFree(const std::string& group, const std::string& name);

  StatusOr<v1::Snapshot> Get(const std::string& id);
  StatusOr<v1::ListSnapshotsResponse> List(const v1::ListSnapshotsRequest& request);
  // It stays readable even if the snapshot is deleted meanwhile.
  StatusOr<UniqueFd> OpenState(const v1::ReadStateRequest& request);
  // Returns the summary. It works on a snapshot that is damaged, and on a full disk.
  StatusOr<v1::Snapshot> Delete(const std::string& id);

  // It grows whenever an accepted snapshot comes, or any goes.
  uint64_t edition() const { return edition_; }
  // Whether a write has found no room, with no snapshot stored or deleted by hand since.
  bool LackedRoom() const { return folder_.disk().refusals() != refusals_settled_; }
  // What the largest of the groups' newest snapshots takes on disk.
  StatusOr<uint64_t> SizeOfNext();
  const StoreFolder& folder() const { return folder_; }

 private:
  void RemoveFiles(const std::set<std::string>& files);
  Status ExpireIn(Database& database, WallTime now);
  Status Remove(Database& database, const std::vector<int64_t>& numbers);

  StoreFolder& folder_;
  const Retention retention_;
  std::atomic<uint64_t> edition_ = 1;
  std::atomic<uint64_t> refusals_settled_ = folder_.disk().refusals();
};

// The one of `snapshots` that the key names. "GROUP/latest" is the newest accepted one, unless one
// has that name. If several of a group have a name, the newest has it.
StatusOr<std::string> ChooseSnapshot(
    const std::string& id, const google::protobuf::RepeatedPtrField<v1::Snapshot>& snapshots);

Status NameTaken(const std::string& id, const std::string& name);

}  // namespace beaver::controller
