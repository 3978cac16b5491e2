#include "controller/store/store_folder.h"

#include <fcntl.h>

namespace beaver::controller {
namespace {

constexpr const char* kDatabaseName = "beaver.db";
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

StatusOr<std::unique_ptr<StoreFolder>> StoreFolder::Open(const Path& folder, Disk& disk) {
  RETURN_IF_ERROR(MakeFolder(folder, 0700));
  ASSIGN_OR_RETURN(UniqueFd lock, LockFile(folder / "lock"));
  ASSIGN_OR_RETURN(Database opened, Database::Open(folder / kDatabaseName, disk));
  std::unique_ptr<StoreFolder> store(
      new StoreFolder(folder, disk, std::move(lock), std::move(opened)));
  RETURN_IF_ERROR(store->With([&](Database& database) {
    return store->RetryWithoutBallast([&] { return store->Prepare(database); });
  }));
  RETURN_IF_ERROR(MakeFolder(store->states(), 0700));
  RETURN_IF_ERROR(disk.Sync(folder));
  return store;
}

Status StoreFolder::RestoreBallast() const {
  mutex_.AssertHeld();
  return disk_.Make(Disk::Change::kWrite, ballast(), [&]() -> Status {
    ASSIGN_OR_RETURN(const UniqueFd fd, OpenFile(ballast(), O_WRONLY | O_CREAT));
    const int error = posix_fallocate(fd.get(), 0, kBallastBytes);
    if (error == 0) return OkStatus();
    disk_.Remove(ballast()).IgnoreError();
    return SystemError(error, "no room in " + folder_.native());
  });
}

Status StoreFolder::RetryWithoutBallast(const std::function<Status()>& write) const {
  mutex_.AssertHeld();
  const Status status = write();
  return status.ok() || !disk_.Remove(ballast()).ok() ? status : write();
}

Status StoreFolder::Prepare(Database& database) const {
  ASSIGN_OR_RETURN(const int64_t tables, database.Integer("SELECT count(*) FROM sqlite_schema"));
  ASSIGN_OR_RETURN(const int64_t application, database.Integer("PRAGMA application_id"));
  ASSIGN_OR_RETURN(const int64_t version, database.Integer("PRAGMA user_version"));
  if (tables != 0 && application != kApplicationId) {
    return Failure("{} is not a Beaver store", database.path().native());
  }
  if (tables != 0 && version != kFormatVersion) {
    return Failure("{} has format version {}, and this controller reads version {}; upgrade it",
                   database.path().native(), version, kFormatVersion);
  }
  RETURN_IF_ERROR(database.Script("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL"));
  if (tables != 0) return OkStatus();
  if (std::error_code missing; !std::filesystem::is_empty(states(), missing) && !missing) {
    return Failure("{} is missing, but {} holds state; restore the one or move the other away",
                   database.path().native(), states().native());
  }
  return database.Transaction([&] {
    return database.Script(fmt::format("{} PRAGMA application_id = {}; PRAGMA user_version = {}",
                                       kSchema, kApplicationId, kFormatVersion));
  });
}

Status StoreFolder::Damaged(std::string_view what) const {
  return Error(StatusCode::kDataLoss, "{}: {} is damaged", (folder_ / kDatabaseName).native(),
               what);
}

}  // namespace beaver::controller
