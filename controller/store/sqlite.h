// A thin layer over SQLite: statements with bound values, and errors as Status.
#pragma once

#include <functional>
#include <initializer_list>
#include <memory>
#include <string>
#include <string_view>
#include <variant>

#include "controller/store/sqlite_vfs.h"

struct sqlite3;
struct sqlite3_stmt;

namespace beaver::controller {

// One connection. Not thread-safe.
class Database {
 public:
  struct Blob {
    std::string_view bytes;
  };
  using Value = std::variant<int64_t, std::string_view, Blob>;

  class Row {
   public:
    explicit Row(sqlite3_stmt* statement) : statement_(statement) {}

    int64_t Integer(int column) const;
    std::string Bytes(int column) const;

   private:
    sqlite3_stmt* statement_;
  };

  static StatusOr<Database> Open(const Path& path, Disk& disk = Disk::Real());

  // One statement, with a value for each "?".
  Status Run(std::string_view sql, std::initializer_list<Value> values = {},
             const std::function<void(const Row&)>& on_row = nullptr);
  // The first column of the first row, or zero.
  StatusOr<int64_t> Integer(std::string_view sql, std::initializer_list<Value> values = {});
  // Several statements.
  Status Script(const std::string& sql);

  // Commits if `body` succeeds, and rolls back otherwise.
  Status Transaction(const std::function<Status()>& body);

  const Path& path() const { return path_; }

 private:
  Database(Path path, std::unique_ptr<SqliteVfs> vfs, sqlite3* connection);

  Status Check(int result) const;

  Path path_;
  std::unique_ptr<SqliteVfs> vfs_;
  std::unique_ptr<sqlite3, int (*)(sqlite3*)> connection_;
};

}  // namespace beaver::controller
