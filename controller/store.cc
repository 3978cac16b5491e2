#include "controller/store.h"

#include "proto/names.h"

namespace beaver::controller {
namespace {

constexpr int64_t kApplicationId = 0x42454156;  // "BEAV"
constexpr int64_t kHighestVni = (1 << 24) - 1;

constexpr const char* kSchema = R"(
  CREATE TABLE groups (
    vni INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL UNIQUE,
    reserved INTEGER NOT NULL DEFAULT 0);
  CREATE TABLE config (
    only INTEGER PRIMARY KEY CHECK (only = 1),
    running BLOB NOT NULL,
    file_text BLOB NOT NULL);
  CREATE TABLE snapshots (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    group_name TEXT NOT NULL,
    sid INTEGER NOT NULL,
    accepted INTEGER NOT NULL,
    summary BLOB NOT NULL,
    members BLOB NOT NULL,
    UNIQUE (group_name, sid));
)";

}  // namespace

StatusOr<std::unique_ptr<Store>> Store::Open(const Path& folder) {
  RETURN_IF_ERROR(MakeFolder(folder, 0700));
  ASSIGN_OR_RETURN(UniqueFd lock, LockFile(folder / "lock"));
  ASSIGN_OR_RETURN(Database database, Database::Open(folder / "beaver.db"));
  std::unique_ptr<Store> store(new Store(std::move(lock), std::move(database)));
  RETURN_IF_ERROR(store->Prepare());
  return store;
}

Status Store::Prepare() {
  ASSIGN_OR_RETURN(const int64_t tables, database_.Integer("SELECT count(*) FROM sqlite_schema"));
  ASSIGN_OR_RETURN(const int64_t application, database_.Integer("PRAGMA application_id"));
  ASSIGN_OR_RETURN(const int64_t version, database_.Integer("PRAGMA user_version"));
  if (tables != 0 && application != kApplicationId) {
    return Failure("{} is not a Beaver store", database_.path().native());
  }
  if (tables != 0 && version != kFormatVersion) {
    return Failure("{} has format version {}, and this controller reads version {}; upgrade it",
                   database_.path().native(), version, kFormatVersion);
  }
  RETURN_IF_ERROR(database_.Script("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL"));
  if (tables != 0) return OkStatus();
  return database_.Transaction([this] {
    return database_.Script(fmt::format("{} PRAGMA application_id = {}; PRAGMA user_version = {}",
                                        kSchema, kApplicationId, kFormatVersion));
  });
}

Status Store::Damaged(std::string_view what) const {
  return Error(StatusCode::kDataLoss, "{}: {} is damaged", database_.path().native(), what);
}

StatusOr<Ledger::Entry> Store::OpenGroup(const std::string& name) {
  const std::lock_guard lock(mutex_);
  std::optional<Entry> entry;
  const auto read = [&](const Database::Row& row) {
    entry = {GroupId(row.Integer(0)), SnapshotId(row.Integer(1))};
  };
  RETURN_IF_ERROR(database_.Run("SELECT vni, reserved FROM groups WHERE name = ?", {name}, read));
  if (!entry) {
    RETURN_IF_ERROR(database_.Run("INSERT INTO groups (name) VALUES (?) RETURNING vni, reserved",
                                  {name}, read));
  }
  if (!entry || entry->id.value() > kHighestVni) return Failure("every VNI has been used");
  return *entry;
}

Status Store::Reserve(GroupId group, SnapshotId highest) {
  const std::lock_guard lock(mutex_);
  return database_.Run("UPDATE groups SET reserved = max(reserved, ?) WHERE vni = ?",
                       {static_cast<int64_t>(highest.value()), int64_t{group.value()}});
}

StatusOr<std::optional<Store::SavedConfig>> Store::LoadConfig() {
  const std::lock_guard lock(mutex_);
  std::optional<SavedConfig> config;
  bool intact = true;
  RETURN_IF_ERROR(
      database_.Run("SELECT running, file_text FROM config", {}, [&](const Database::Row& row) {
        intact = config.emplace().running.ParseFromString(row.Bytes(0));
        config->file_text = row.Bytes(1);
      }));
  if (!intact) return Damaged("the configuration");
  return config;
}

Status Store::SaveConfig(const SavedConfig& config) {
  const std::lock_guard lock(mutex_);
  return database_.Run(
      "REPLACE INTO config VALUES (1, ?, ?)",
      {Database::Blob{config.running.SerializeAsString()}, Database::Blob{config.file_text}});
}

// The two blobs are halves of one Snapshot message, so that a listing reads only the small one.
Status Store::Put(const v1::Snapshot& snapshot) {
  v1::Snapshot summary = snapshot;
  v1::Snapshot members;
  members.mutable_slbs()->Swap(summary.mutable_slbs());
  members.mutable_backends()->Swap(summary.mutable_backends());
  const std::lock_guard lock(mutex_);
  return database_.Run(
      "INSERT INTO snapshots (group_name, sid, accepted, summary, members) VALUES (?, ?, ?, ?, ?)",
      {snapshot.group(), static_cast<int64_t>(snapshot.sid()),
       int64_t{snapshot.verdict() == v1::VERDICT_ACCEPTED ? 1 : 0},
       Database::Blob{summary.SerializeAsString()}, Database::Blob{members.SerializeAsString()}});
}

StatusOr<v1::Snapshot> Store::Get(const std::string& id) {
  ASSIGN_OR_RETURN(const SnapshotKey key, SnapshotKey::Parse(id));
  const std::lock_guard lock(mutex_);
  std::optional<std::string> bytes;
  RETURN_IF_ERROR(
      database_.Run("SELECT summary, members FROM snapshots WHERE group_name = ? AND sid = ?",
                    {key.group, static_cast<int64_t>(key.sid)},
                    [&](const Database::Row& row) { bytes = row.Bytes(0) + row.Bytes(1); }));
  if (!bytes) return Error(StatusCode::kNotFound, "there is no snapshot {}", Quoted(id));
  v1::Snapshot snapshot;
  if (!snapshot.ParseFromString(*bytes)) return Damaged("snapshot " + id);
  return snapshot;
}

StatusOr<v1::ListSnapshotsResponse> Store::List(const v1::ListSnapshotsRequest& request) {
  const std::lock_guard lock(mutex_);
  v1::ListSnapshotsResponse response;
  bool intact = true;
  const int64_t limit = request.limit() == 0 ? INT32_MAX : request.limit();
  RETURN_IF_ERROR(database_.Run(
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
  if (!intact) return Damaged("a snapshot");
  return response;
}

}  // namespace beaver::controller
