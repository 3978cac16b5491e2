#pragma once

#include <absl/functional/function_ref.h>

#include <atomic>

#include "common/files.h"

namespace beaver::controller {

// Every change that the store makes to its files passes through this, SQLite's too, so that a test
// can fail or stall each in turn. The store renames nothing. Thread-safe.
class Disk {
 public:
  enum class Change : uint8_t { kCreate, kWrite, kSync, kRemove };

  static Disk& Real() {
    static Disk disk;
    return disk;
  }

  virtual ~Disk() = default;

  // `act` makes the change.
  virtual Status Make(Change /*change*/, const Path& /*path*/, absl::FunctionRef<Status()> act) {
    const Status status = act();
    if (absl::IsResourceExhausted(status)) ++refusals_;
    return status;
  }

  // How many changes have found no room.
  uint64_t refusals() const { return refusals_; }

  Status Sync(const Path& path) {
    return Make(Change::kSync, path, [&] { return beaver::Sync(path); });
  }

  Status Remove(const Path& path) {
    return Make(Change::kRemove, path, [&] {
      return unlink(path.c_str()) == 0 ? OkStatus() : ErrnoError("cannot remove {}", path.native());
    });
  }

 private:
  std::atomic<uint64_t> refusals_ = 0;
};

}  // namespace beaver::controller
