#include "controller/store/sqlite_vfs.h"

#include <sqlite3.h>

namespace beaver::controller {

// SQLite hands back the pointer to `vfs`, which leads to the rest.
struct SqliteVfs::Registration {
  sqlite3_vfs vfs;
  sqlite3_vfs* usual;
  Disk* disk;
  std::array<char, 32> name;
};

namespace {

// Lies behind the usual file object, whose methods are replaced by these.
struct FileTrailer {
  sqlite3_io_methods methods;
  const sqlite3_io_methods* usual;
  Disk* disk;
  const char* path;
};

const SqliteVfs::Registration& RegistrationOf(sqlite3_vfs* vfs) {
  return *reinterpret_cast<SqliteVfs::Registration*>(vfs);
}

const FileTrailer& TrailerOf(sqlite3_file* file) {
  return *reinterpret_cast<const FileTrailer*>(file->pMethods);
}

// `act` returns SQLite's code, which stands unless the disk fails the change by itself.
int Through(Disk& disk, Disk::Change change, const char* path, absl::FunctionRef<int()> act) {
  int code = SQLITE_OK;
  const Status status = disk.Make(change, path, [&] {
    code = act();
    return OkStatus();
  });
  if (status.ok()) return code;
  return absl::IsResourceExhausted(status) ? SQLITE_FULL : SQLITE_IOERR;
}

int WriteThrough(sqlite3_file* file, const void* bytes, int size, sqlite3_int64 offset) {
  const FileTrailer& trailer = TrailerOf(file);
  return Through(*trailer.disk, Disk::Change::kWrite, trailer.path,
                 [&] { return trailer.usual->xWrite(file, bytes, size, offset); });
}

int SyncThrough(sqlite3_file* file, int flags) {
  const FileTrailer& trailer = TrailerOf(file);
  return Through(*trailer.disk, Disk::Change::kSync, trailer.path,
                 [&] { return trailer.usual->xSync(file, flags); });
}

int RemoveThrough(sqlite3_vfs* vfs, const char* path, int sync_folder) {
  const SqliteVfs::Registration& own = RegistrationOf(vfs);
  return Through(*own.disk, Disk::Change::kRemove, path,
                 [&] { return own.usual->xDelete(own.usual, path, sync_folder); });
}

int OpenThrough(sqlite3_vfs* vfs, const char* path, sqlite3_file* file, int flags, int* out_flags) {
  const SqliteVfs::Registration& own = RegistrationOf(vfs);
  const int code = own.usual->xOpen(own.usual, path, file, flags, out_flags);
  if (code != SQLITE_OK) return code;
  auto* trailer = new (reinterpret_cast<char*>(file) + own.usual->szOsFile)
      FileTrailer{*file->pMethods, file->pMethods, own.disk, path != nullptr ? path : ""};
  trailer->methods.xWrite = WriteThrough;
  trailer->methods.xSync = SyncThrough;
  file->pMethods = &trailer->methods;
  return SQLITE_OK;
}

}  // namespace

SqliteVfs::SqliteVfs(Disk& disk) {
  sqlite3_vfs* usual = sqlite3_vfs_find(nullptr);
  registration_ = std::make_unique<Registration>(Registration{*usual, usual, &disk});
  fmt::format_to(registration_->name.data(), "beaver-{}", static_cast<void*>(registration_.get()));
  sqlite3_vfs& vfs = registration_->vfs;
  vfs.zName = registration_->name.data();
  vfs.szOsFile += sizeof(FileTrailer);
  vfs.xOpen = OpenThrough;
  vfs.xDelete = RemoveThrough;
  sqlite3_vfs_register(&vfs, 0);
}

SqliteVfs::~SqliteVfs() { sqlite3_vfs_unregister(&registration_->vfs); }

const char* SqliteVfs::name() const { return registration_->vfs.zName; }

}  // namespace beaver::controller
