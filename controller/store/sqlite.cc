#include "controller/store/sqlite.h"

#include <sqlite3.h>

namespace beaver::controller {
namespace {

int Bind(sqlite3_stmt* statement, int index, const Database::Value& value) {
  // A null pointer would bind NULL rather than an empty value.
  const auto data = [](std::string_view bytes) { return bytes.empty() ? "" : bytes.data(); };
  if (const auto* text = std::get_if<std::string_view>(&value)) {
    return sqlite3_bind_text64(statement, index, data(*text), text->size(), nullptr, SQLITE_UTF8);
  }
  if (const auto* blob = std::get_if<Database::Blob>(&value)) {
    return sqlite3_bind_blob64(statement, index, data(blob->bytes), blob->bytes.size(), nullptr);
  }
  return sqlite3_bind_int64(statement, index, std::get<int64_t>(value));
}

}  // namespace

int64_t Database::Row::Integer(int column) const {
  return sqlite3_column_int64(statement_, column);
}

std::string Database::Row::Bytes(int column) const {
  const auto* data = static_cast<const char*>(sqlite3_column_blob(statement_, column));
  return data == nullptr ? "" : std::string(data, sqlite3_column_bytes(statement_, column));
}

Database::Database(Path path, std::unique_ptr<SqliteVfs> vfs, sqlite3* connection)
    : path_(std::move(path)), vfs_(std::move(vfs)), connection_(connection, sqlite3_close) {}

StatusOr<Database> Database::Open(const Path& path, Disk& disk) {
  constexpr int kBusyTimeoutMs = 2000;  // For a backup tool that holds the file for a moment.
  sqlite3* connection = nullptr;
  auto vfs = std::make_unique<SqliteVfs>(disk);
  const int result = sqlite3_open_v2(path.c_str(), &connection,
                                     SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE, vfs->name());
  Database database(path, std::move(vfs), connection);
  RETURN_IF_ERROR(database.Check(result));
  sqlite3_busy_timeout(connection, kBusyTimeoutMs);
  return database;
}

Status Database::Check(int result) const {
  if (result == SQLITE_OK || result == SQLITE_DONE) return OkStatus();
  return Error(result == SQLITE_FULL ? StatusCode::kResourceExhausted : StatusCode::kInternal,
               "{}: {}", path_.native(), sqlite3_errmsg(connection_.get()));
}

Status Database::Run(std::string_view sql, std::initializer_list<Value> values,
                     const std::function<void(const Row&)>& on_row) {
  sqlite3_stmt* statement = nullptr;
  RETURN_IF_ERROR(Check(sqlite3_prepare_v2(connection_.get(), sql.data(),
                                           static_cast<int>(sql.size()), &statement, nullptr)));
  const std::unique_ptr<sqlite3_stmt, int (*)(sqlite3_stmt*)> owner(statement, sqlite3_finalize);
  int index = 0;
  for (const Value& value : values) RETURN_IF_ERROR(Check(Bind(statement, ++index, value)));
  int result = SQLITE_ROW;
  while ((result = sqlite3_step(statement)) == SQLITE_ROW) {
    if (on_row) on_row(Row(statement));
  }
  return Check(result);
}

StatusOr<int64_t> Database::Integer(std::string_view sql, std::initializer_list<Value> values) {
  int64_t value = 0;
  RETURN_IF_ERROR(Run(sql, values, [&](const Row& row) { value = row.Integer(0); }));
  return value;
}

Status Database::Script(const std::string& sql) {
  return Check(sqlite3_exec(connection_.get(), sql.c_str(), nullptr, nullptr, nullptr));
}

Status Database::Transaction(const std::function<Status()>& body) {
  RETURN_IF_ERROR(Run("BEGIN IMMEDIATE"));
  Status status = body();
  if (status.ok()) status = Run("COMMIT");
  if (!status.ok()) Run("ROLLBACK").IgnoreError();  // SQLite may have done so already.
  return status;
}

}  // namespace beaver::controller
