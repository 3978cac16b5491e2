#include "controller/store/snapshot_store.h"

#include <fcntl.h>

#include <set>

#include "common/model/names.h"
#include "common/model/state_codec.h"

namespace beaver::controller {
namespace {

constexpr std::string_view kLatest = "latest";

StatusOr<int64_t> FindSnapshot(Database& database, const std::string& id);

// An import is stored late but taken early, so this goes by the time in the summary.
StatusOr<int64_t> FindLatest(Database& database, const std::string& id, const std::string& group) {
  google::protobuf::RepeatedPtrField<v1::Snapshot> summaries;
  RETURN_IF_ERROR(database.Run(
      "SELECT summary FROM snapshots WHERE ?1 IN ('', group_name) AND accepted", {group},
      [&](const Database::Row& row) { summaries.Add()->ParseFromString(row.Bytes(0)); }));
  ASSIGN_OR_RETURN(const std::string newest, ChooseSnapshot(id, summaries));
  return FindSnapshot(database, newest);
}

Status DeleteRows(Database& database, int64_t number, std::set<std::string>& files) {
  RETURN_IF_ERROR(database.Run("DELETE FROM states WHERE snapshot = ? RETURNING file", {number},
                               [&](const Database::Row& row) { files.insert(row.Bytes(0)); }));
  return database.Run("DELETE FROM snapshots WHERE number = ?", {number});
}

StatusOr<int64_t> FindSnapshot(Database& database, const std::string& id) {
  ASSIGN_OR_RETURN(const SnapshotKey key, SnapshotKey::Parse(id));
  std::vector<int64_t> numbers;
  RETURN_IF_ERROR(
      database.Run("SELECT number FROM snapshots WHERE (group_name = ?1 AND sid = ?2) OR (name = "
                   "?3 AND ?1 IN ('', group_name))",
                   {key.group, static_cast<int64_t>(key.sid), key.name},
                   [&](const Database::Row& row) { numbers.push_back(row.Integer(0)); }));
  if (numbers.empty() && key.name == kLatest) return FindLatest(database, id, key.group);
  if (numbers.empty()) return Error(StatusCode::kNotFound, "there is no snapshot {}", Quoted(id));
  if (numbers.size() > 1) {
    return Invalid("several groups have a snapshot {}; write GROUP/{}", Quoted(id), id);
  }
  return numbers.front();
}

Status CheckNameFreeIn(Database& database, const std::string& group, const std::string& name) {
  if (name.empty()) return OkStatus();
  ASSIGN_OR_RETURN(const int64_t sid,
                   database.Integer("SELECT sid FROM snapshots WHERE name = ? AND group_name = ?",
                                    {name, group}));
  if (sid == 0) return OkStatus();
  return NameTaken(SnapshotLabel(group, sid), name);
}

}  // namespace

StatusOr<std::string> ChooseSnapshot(
    const std::string& id, const google::protobuf::RepeatedPtrField<v1::Snapshot>& snapshots) {
  ASSIGN_OR_RETURN(const SnapshotKey key, SnapshotKey::Parse(id));
  std::map<std::string, const v1::Snapshot*> by_group;
  const auto choose = [&](auto fits) {
    for (const v1::Snapshot& one : snapshots) {
      if ((!key.group.empty() && one.group() != key.group) || !fits(one)) continue;
      const v1::Snapshot*& best = by_group[one.group()];
      if (best == nullptr ||
          std::pair(one.time(), one.sid()) > std::pair(best->time(), best->sid()))
        best = &one;
    }
  };
  choose([&](const v1::Snapshot& one) {
    return key.name.empty() ? one.sid() == key.sid : one.name() == key.name;
  });
  if (by_group.empty() && key.name == kLatest)
    choose([](const v1::Snapshot& one) { return one.verdict() == v1::VERDICT_ACCEPTED; });
  if (by_group.empty()) return Error(StatusCode::kNotFound, "there is no snapshot {}", Quoted(id));
  if (by_group.size() > 1)
    return Invalid("several groups have a snapshot {}; write GROUP/{}", Quoted(id), id);
  return SnapshotLabel(by_group.begin()->first, by_group.begin()->second->sid());
}

Status NameTaken(const std::string& id, const std::string& name) {
  return Error(StatusCode::kAlreadyExists,
               "{} is already named {}; delete or replace it, or choose another name", id,
               Quoted(name));
}

Status SnapshotStore::RemoveOrphans() {
  return folder_.With([&](Database& database) {
    std::set<std::string> known;
    RETURN_IF_ERROR(database.Run("SELECT file FROM states", {},
                                 [&](const Database::Row& row) { known.insert(row.Bytes(0)); }));
    std::error_code error;
    for (const auto& entry : std::filesystem::directory_iterator(folder_.states(), error)) {
      if (!known.contains(entry.path().filename())) folder_.disk().Remove(entry).IgnoreError();
    }
    if (error) return SystemError(error.value(), "cannot list " + folder_.states().native());
    folder_.RestoreBallast().IgnoreError();
    return OkStatus();
  });
}

// The two blobs are halves of one Snapshot message, so that a listing reads only the small one.
// The files are durable before the row that names them, and the row makes the snapshot exist.
Status SnapshotStore::Put(const Outcome& outcome, WallTime now, bool replace) {
  v1::Snapshot summary = outcome.snapshot;
  summary.clear_stored_on();
  v1::Snapshot rest;
  rest.mutable_slbs()->Swap(summary.mutable_slbs());
  rest.mutable_backends()->Swap(summary.mutable_backends());
  rest.mutable_in_flight()->Swap(summary.mutable_in_flight());
  ASSIGN_OR_RETURN(const std::string members, Compress(rest.SerializeAsString()));
  auto stored_bytes = static_cast<int64_t>(members.size());
  for (const auto& [key, file] : outcome.files) stored_bytes += static_cast<int64_t>(file->size());
  if (!outcome.files.empty()) RETURN_IF_ERROR(folder_.disk().Sync(folder_.states()));

  std::set<std::string> replaced;
  const auto insert = [&](Database& database) -> Status {
    ASSIGN_OR_RETURN(
        const int64_t namesake,
        database.Integer("SELECT number FROM snapshots WHERE name = ? AND group_name = ?",
                         {summary.name(), summary.group()}));
    if (namesake != 0) RETURN_IF_ERROR(DeleteRows(database, namesake, replaced));
    ASSIGN_OR_RETURN(
        const int64_t number,
        database.Integer("INSERT INTO snapshots VALUES (NULL, ?, ?, nullif(?, ''), ?, ?, ?, ?, ?) "
                         "RETURNING number",
                         {summary.group(), static_cast<int64_t>(summary.sid()), summary.name(),
                          int64_t{summary.verdict() == v1::VERDICT_ACCEPTED ? 1 : 0},
                          Nanos(now.time_since_epoch()).count(), stored_bytes,
                          Database::Blob{summary.SerializeAsString()}, Database::Blob{members}}));
    for (const auto& [key, file] : outcome.files) {
      RETURN_IF_ERROR(database.Run("INSERT INTO states VALUES (?, ?, ?, ?)",
                                   {number, key.first, key.second, file->name()}));
    }
    return OkStatus();
  };
  return folder_.With([&](Database& database) {
    if (!replace) RETURN_IF_ERROR(CheckNameFreeIn(database, summary.group(), summary.name()));
    RETURN_IF_ERROR(folder_.RestoreBallast());
    Status status = database.Transaction([&] { return insert(database); });
    // After an I/O error, a crash may yet bring the row to light, and it must not lack its files.
    // If none does, the next start removes them.
    if (!absl::IsResourceExhausted(status)) {
      for (const auto& [key, file] : outcome.files) file->Keep();
    }
    RETURN_IF_ERROR(status);
    RemoveFiles(replaced);
    if (summary.verdict() == v1::VERDICT_ACCEPTED) {
      ++edition_;
      refusals_settled_ = folder_.disk().refusals();
    }
    ExpireIn(database, now).IgnoreError();  // The next Expire reports this.
    return status;
  });
}

Status SnapshotStore::Expire(WallTime now) {
  return folder_.With([&](Database& database) { return ExpireIn(database, now); });
}

Status SnapshotStore::ExpireIn(Database& database, WallTime now) {
  std::vector<Retention::Candidate> unnamed;
  RETURN_IF_ERROR(database.Run(
      "SELECT number, group_name, accepted, time_ns, stored_bytes FROM snapshots WHERE name IS "
      "NULL ORDER BY number DESC",
      {}, [&](const Database::Row& row) {
        unnamed.push_back({row.Integer(0), row.Bytes(1), row.Integer(2) != 0,
                           WallTime(Nanos(row.Integer(3))), static_cast<uint64_t>(row.Integer(4))});
      }));
  return Remove(database, retention_.Expired(unnamed, now));
}

// The rows go first: a crash in between leaves files that the next start removes.
Status SnapshotStore::Remove(Database& database, const std::vector<int64_t>& numbers) {
  if (numbers.empty()) return OkStatus();
  std::set<std::string> files;
  const auto remove_rows = [&]() -> Status {
    for (const int64_t number : numbers) RETURN_IF_ERROR(DeleteRows(database, number, files));
    return OkStatus();
  };
  RETURN_IF_ERROR(folder_.RetryWithoutBallast([&] { return database.Transaction(remove_rows); }));
  RemoveFiles(files);
  ++edition_;
  return OkStatus();
}

void SnapshotStore::RemoveFiles(const std::set<std::string>& files) {
  for (const Path file : files)
    folder_.disk().Remove(folder_.states() / file.filename()).IgnoreError();
}

StatusOr<uint64_t> SnapshotStore::SizeOfNext() {
  return folder_.With([](Database& database) -> StatusOr<uint64_t> {
    return database.Integer(
        "SELECT max(stored_bytes) FROM snapshots WHERE number IN (SELECT max(number) FROM "
        "snapshots WHERE accepted GROUP BY group_name)");
  });
}

Status SnapshotStore::CheckNameFree(const std::string& group, const std::string& name) {
  return folder_.With([&](Database& database) { return CheckNameFreeIn(database, group, name); });
}

StatusOr<v1::Snapshot> SnapshotStore::Get(const std::string& id) {
  return folder_.With([&](Database& database) -> StatusOr<v1::Snapshot> {
    ASSIGN_OR_RETURN(const int64_t number, FindSnapshot(database, id));
    v1::Snapshot snapshot;
    bool intact = false;
    RETURN_IF_ERROR(database.Run("SELECT summary, members FROM snapshots WHERE number = ?",
                                 {number}, [&](const Database::Row& row) {
                                   const StatusOr<std::string> members = Decompress(row.Bytes(1));
                                   intact = members.ok() &&
                                            snapshot.ParseFromString(row.Bytes(0) + *members);
                                 }));
    if (!intact) return folder_.Damaged("snapshot " + id);
    return snapshot;
  });
}

StatusOr<UniqueFd> SnapshotStore::OpenState(const v1::ReadStateRequest& request) {
  return folder_.With([&](Database& database) -> StatusOr<UniqueFd> {
    ASSIGN_OR_RETURN(const int64_t number, FindSnapshot(database, request.id()));
    Path file;
    RETURN_IF_ERROR(
        database.Run("SELECT file FROM states WHERE snapshot = ? AND backend = ? AND recorder = ?",
                     {number, request.backend(), request.recorder()},
                     [&](const Database::Row& row) { file = row.Bytes(0); }));
    if (file.empty()) {
      return Error(StatusCode::kNotFound, "{} has no file from recorder {} of backend {}",
                   request.id(), Quoted(request.recorder()), Quoted(request.backend()));
    }
    return OpenFile(folder_.states() / file.filename(), O_RDONLY);
  });
}

StatusOr<v1::Snapshot> SnapshotStore::Delete(const std::string& id) {
  return folder_.With([&](Database& database) -> StatusOr<v1::Snapshot> {
    ASSIGN_OR_RETURN(const int64_t number, FindSnapshot(database, id));
    v1::Snapshot summary;
    RETURN_IF_ERROR(database.Run("SELECT summary FROM snapshots WHERE number = ?", {number},
                                 [&](const Database::Row& row) {
                                   if (!summary.ParseFromString(row.Bytes(0))) summary.set_id(id);
                                 }));
    RETURN_IF_ERROR(Remove(database, {number}));
    refusals_settled_ = folder_.disk().refusals();
    return summary;
  });
}

StatusOr<v1::ListSnapshotsResponse> SnapshotStore::List(const v1::ListSnapshotsRequest& request) {
  return folder_.With([&](Database& database) -> StatusOr<v1::ListSnapshotsResponse> {
    v1::ListSnapshotsResponse response;
    bool intact = true;
    const int64_t limit = request.limit() == 0 ? INT32_MAX : request.limit();
    RETURN_IF_ERROR(database.Run(
        "SELECT summary FROM snapshots WHERE (?1 = '' OR group_name = ?1) AND (accepted OR ?2) "
        "ORDER BY number DESC LIMIT ?3",
        {request.group(), int64_t{request.include_rejected() ? 1 : 0}, limit + 1},
        [&](const Database::Row& row) {
          if (response.snapshots_size() == limit) {
            response.set_more(true);
          } else if (!response.add_snapshots()->ParseFromString(row.Bytes(0))) {
            intact = false;
          }
        }));
    if (!intact) return folder_.Damaged("a snapshot");
    return response;
  });
}

}  // namespace beaver::controller
