#include "controller/store/store.h"

#include <fcntl.h>

#include <set>

#include "common/model/names.h"
#include "common/model/state_codec.h"

namespace beaver::controller {
namespace {

constexpr int64_t kApplicationId = 0x42454156;  // "BEAV"

constexpr off_t kBallastBytes = 4 << 20;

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
    name TEXT,
    accepted INTEGER NOT NULL,
    time_ns INTEGER NOT NULL,
    stored_bytes INTEGER NOT NULL,
    summary BLOB NOT NULL,
    members BLOB NOT NULL,
    UNIQUE (group_name, sid),
    UNIQUE (name, group_name));
  CREATE TABLE states (
    snapshot INTEGER NOT NULL,
    backend TEXT NOT NULL,
    recorder TEXT NOT NULL,
    file TEXT NOT NULL UNIQUE,
    PRIMARY KEY (snapshot, backend, recorder));
)";

}  // namespace

Store::Store(const Path& folder, const Retention& retention, UniqueFd lock, Database database)
    : states_(folder / "states"),
      ballast_(folder / "ballast"),
      retention_(retention),
      lock_(std::move(lock)),
      database_(std::move(database)) {}

StatusOr<std::unique_ptr<Store>> Store::Open(const Path& folder, const Retention& retention) {
  RETURN_IF_ERROR(MakeFolder(folder, 0700));
  ASSIGN_OR_RETURN(UniqueFd lock, LockFile(folder / "lock"));
  ASSIGN_OR_RETURN(Database database, Database::Open(folder / "beaver.db"));
  std::unique_ptr<Store> store(new Store(folder, retention, std::move(lock), std::move(database)));
  RETURN_IF_ERROR(store->RetryWithoutBallast([&] { return store->Prepare(); }));
  RETURN_IF_ERROR(MakeFolder(store->states_, 0700));
  RETURN_IF_ERROR(Sync(folder));
  RETURN_IF_ERROR(store->RemoveOrphans());
  store->RestoreBallast().IgnoreError();
  return store;
}

// The ballast is disk space set aside, so that on a full disk the controller can still start,
// reserve ids and delete snapshots.
Status Store::RestoreBallast() const {
  ASSIGN_OR_RETURN(const UniqueFd fd, OpenFile(ballast_, O_WRONLY | O_CREAT));
  const int error = posix_fallocate(fd.get(), 0, kBallastBytes);
  if (error == 0) return OkStatus();
  unlink(ballast_.c_str());
  return SystemError(error, "no room in " + ballast_.parent_path().native());
}

Status Store::RetryWithoutBallast(const std::function<Status()>& write) const {
  const Status status = write();
  return status.ok() || unlink(ballast_.c_str()) != 0 ? status : write();
}

Status Store::RemoveOrphans() {
  std::set<std::string> known;
  RETURN_IF_ERROR(database_.Run("SELECT file FROM states", {},
                                [&](const Database::Row& row) { known.insert(row.Bytes(0)); }));
  std::error_code error;
  for (const auto& entry : std::filesystem::directory_iterator(states_, error)) {
    if (!known.contains(entry.path().filename())) unlink(entry.path().c_str());
  }
  return error ? SystemError(error.value(), "cannot list " + states_.native()) : OkStatus();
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
  if (std::error_code missing; !std::filesystem::is_empty(states_, missing) && !missing) {
    return Failure("{} is missing, but {} holds state; restore the one or move the other away",
                   database_.path().native(), states_.native());
  }
  return database_.Transaction([this] {
    return database_.Script(fmt::format("{} PRAGMA application_id = {}; PRAGMA user_version = {}",
                                        kSchema, kApplicationId, kFormatVersion));
  });
}

Status Store::Damaged(std::string_view what) const {
  return Error(StatusCode::kDataLoss, "{}: {} is damaged", database_.path().native(), what);
}

StatusOr<IdReservations::Entry> Store::OpenGroup(const std::string& name) {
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
  return RetryWithoutBallast([&] {
    return database_.Run("UPDATE groups SET reserved = max(reserved, ?) WHERE vni = ?",
                         {static_cast<int64_t>(highest.value()), int64_t{group.value()}});
  });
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
  return RetryWithoutBallast([&] {
    return database_.Run(
        "REPLACE INTO config VALUES (1, ?, ?)",
        {Database::Blob{config.running.SerializeAsString()}, Database::Blob{config.file_text}});
  });
}

// The two blobs are halves of one Snapshot message, so that a listing reads only the small one.
// The files are durable before the row that names them, and the row makes the snapshot exist.
Status Store::Put(const Outcome& outcome, WallTime now) {
  v1::Snapshot summary = outcome.snapshot;
  v1::Snapshot rest;
  rest.mutable_slbs()->Swap(summary.mutable_slbs());
  rest.mutable_backends()->Swap(summary.mutable_backends());
  rest.mutable_in_flight()->Swap(summary.mutable_in_flight());
  ASSIGN_OR_RETURN(const std::string members, Compress(rest.SerializeAsString()));
  auto stored_bytes = static_cast<int64_t>(members.size());
  for (const auto& [key, file] : outcome.files) stored_bytes += static_cast<int64_t>(file->size());
  if (!outcome.files.empty()) RETURN_IF_ERROR(Sync(states_));

  const std::lock_guard lock(mutex_);
  RETURN_IF_ERROR(CheckNameFreeLocked(summary.group(), summary.name()));
  RETURN_IF_ERROR(RestoreBallast());
  RETURN_IF_ERROR(database_.Transaction([&]() -> Status {
    ASSIGN_OR_RETURN(
        const int64_t number,
        database_.Integer("INSERT INTO snapshots VALUES (NULL, ?, ?, nullif(?, ''), ?, ?, ?, ?, ?) "
                          "RETURNING number",
                          {summary.group(), static_cast<int64_t>(summary.sid()), summary.name(),
                           int64_t{summary.verdict() == v1::VERDICT_ACCEPTED ? 1 : 0},
                           Nanos(now.time_since_epoch()).count(), stored_bytes,
                           Database::Blob{summary.SerializeAsString()}, Database::Blob{members}}));
    for (const auto& [key, file] : outcome.files) {
      RETURN_IF_ERROR(database_.Run("INSERT INTO states VALUES (?, ?, ?, ?)",
                                    {number, key.first, key.second, file->name()}));
    }
    return OkStatus();
  }));
  for (const auto& [key, file] : outcome.files) file->Keep();
  ExpireLocked(now).IgnoreError();  // The snapshot is safe, and the next Expire reports this.
  return OkStatus();
}

Status Store::Expire(WallTime now) {
  const std::lock_guard lock(mutex_);
  return ExpireLocked(now);
}

Status Store::ExpireLocked(WallTime now) {
  std::vector<Retention::Candidate> unnamed;
  RETURN_IF_ERROR(database_.Run(
      "SELECT number, group_name, accepted, time_ns, stored_bytes FROM snapshots WHERE name IS "
      "NULL ORDER BY number DESC",
      {}, [&](const Database::Row& row) {
        unnamed.push_back({row.Integer(0), row.Bytes(1), row.Integer(2) != 0,
                           WallTime(Nanos(row.Integer(3))), static_cast<uint64_t>(row.Integer(4))});
      }));
  return Remove(retention_.Expired(unnamed, now));
}

// The rows go first: a crash in between leaves files that the next start removes.
Status Store::Remove(const std::vector<int64_t>& numbers) {
  if (numbers.empty()) return OkStatus();
  std::set<std::string> files;
  const auto remove_rows = [&]() -> Status {
    for (const int64_t number : numbers) {
      RETURN_IF_ERROR(database_.Run("DELETE FROM states WHERE snapshot = ? RETURNING file",
                                    {number},
                                    [&](const Database::Row& row) { files.insert(row.Bytes(0)); }));
      RETURN_IF_ERROR(database_.Run("DELETE FROM snapshots WHERE number = ?", {number}));
    }
    return OkStatus();
  };
  RETURN_IF_ERROR(RetryWithoutBallast([&] { return database_.Transaction(remove_rows); }));
  for (const Path file : files) unlink((states_ / file.filename()).c_str());
  return OkStatus();
}

Status Store::CheckNameFree(const std::string& group, const std::string& name) {
  const std::lock_guard lock(mutex_);
  return CheckNameFreeLocked(group, name);
}

Status Store::CheckNameFreeLocked(const std::string& group, const std::string& name) {
  if (name.empty()) return OkStatus();
  ASSIGN_OR_RETURN(const int64_t sid,
                   database_.Integer("SELECT sid FROM snapshots WHERE name = ? AND group_name = ?",
                                     {name, group}));
  if (sid == 0) return OkStatus();
  return NameTaken(SnapshotLabel(group, sid), name);
}

Status NameTaken(const std::string& id, const std::string& name) {
  return Error(StatusCode::kAlreadyExists,
               "{} is already named {}; delete it or choose another name", id, Quoted(name));
}

StatusOr<int64_t> Store::Find(const std::string& id) {
  ASSIGN_OR_RETURN(const SnapshotKey key, SnapshotKey::Parse(id));
  std::vector<int64_t> numbers;
  RETURN_IF_ERROR(
      database_.Run("SELECT number FROM snapshots WHERE (group_name = ?1 AND sid = ?2) OR (name = "
                    "?3 AND ?1 IN ('', group_name))",
                    {key.group, static_cast<int64_t>(key.sid), key.name},
                    [&](const Database::Row& row) { numbers.push_back(row.Integer(0)); }));
  if (numbers.empty()) return Error(StatusCode::kNotFound, "there is no snapshot {}", Quoted(id));
  if (numbers.size() > 1) {
    return Invalid("several groups have a snapshot {}; write GROUP/{}", Quoted(id), id);
  }
  return numbers.front();
}

StatusOr<v1::Snapshot> Store::Get(const std::string& id) {
  const std::lock_guard lock(mutex_);
  ASSIGN_OR_RETURN(const int64_t number, Find(id));
  v1::Snapshot snapshot;
  bool intact = false;
  RETURN_IF_ERROR(database_.Run("SELECT summary, members FROM snapshots WHERE number = ?", {number},
                                [&](const Database::Row& row) {
                                  const StatusOr<std::string> members = Decompress(row.Bytes(1));
                                  intact = members.ok() &&
                                           snapshot.ParseFromString(row.Bytes(0) + *members);
                                }));
  if (!intact) return Damaged("snapshot " + id);
  return snapshot;
}

StatusOr<UniqueFd> Store::OpenState(const v1::ReadStateRequest& request) {
  const std::lock_guard lock(mutex_);
  ASSIGN_OR_RETURN(const int64_t number, Find(request.id()));
  Path file;
  RETURN_IF_ERROR(
      database_.Run("SELECT file FROM states WHERE snapshot = ? AND backend = ? AND recorder = ?",
                    {number, request.backend(), request.recorder()},
                    [&](const Database::Row& row) { file = row.Bytes(0); }));
  if (file.empty()) {
    return Error(StatusCode::kNotFound, "{} has no file from recorder {} of backend {}",
                 request.id(), Quoted(request.recorder()), Quoted(request.backend()));
  }
  return OpenFile(states_ / file.filename(), O_RDONLY);
}

StatusOr<v1::Snapshot> Store::Delete(const std::string& id) {
  const std::lock_guard lock(mutex_);
  ASSIGN_OR_RETURN(const int64_t number, Find(id));
  v1::Snapshot summary;
  RETURN_IF_ERROR(database_.Run("SELECT summary FROM snapshots WHERE number = ?", {number},
                                [&](const Database::Row& row) {
                                  if (!summary.ParseFromString(row.Bytes(0))) summary.set_id(id);
                                }));
  RETURN_IF_ERROR(Remove({number}));
  return summary;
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
