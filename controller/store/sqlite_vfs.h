#pragma once

#include <memory>
#include <string>

#include "controller/store/disk.h"

namespace beaver::controller {

// SQLite's usual access to files, but with each write, sync and removal made through a Disk. It
// must outlive the connections that use it.
class SqliteVfs {
 public:
  explicit SqliteVfs(Disk& disk);
  ~SqliteVfs();

  const char* name() const;  // For sqlite3_open_v2.

  struct Registration;

 private:
  std::unique_ptr<Registration> registration_;
};

}  // namespace beaver::controller
