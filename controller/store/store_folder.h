#pragma once

#include <absl/synchronization/mutex.h>

#include "controller/store/sqlite.h"

namespace beaver::controller {

// What the parts of the store share: the locked folder, the database in it, and the ballast.
// docs/store.md gives the format. Thread-safe.
class StoreFolder {
 public:
  static constexpr int64_t kFormatVersion = 1;

  // Creates the folder if need be, and locks it against a second controller.
  static StatusOr<std::unique_ptr<StoreFolder>> Open(const Path& folder, Disk& disk);

  // Calls `function` with the database, which no other thread uses meanwhile.
  template <typename Function>
  auto With(Function function) {
    const absl::MutexLock lock(&mutex_);
    return function(database_);
  }

  // The ballast is disk space set aside, so that on a full disk the controller can still start,
  // reserve ids and delete snapshots. Call these within With.
  Status RestoreBallast() const;
  Status RetryWithoutBallast(const std::function<Status()>& write) const;

  Status Damaged(std::string_view what) const;
  Path states() const { return folder_ / "states"; }
  Path peers() const { return folder_ / "peers"; }
  Path lost_services() const { return folder_ / "lost-services.yaml"; }
  Disk& disk() const { return disk_; }

 private:
  StoreFolder(Path folder, Disk& disk, UniqueFd lock, Database database)
      : folder_(std::move(folder)),
        disk_(disk),
        lock_(std::move(lock)),
        database_(std::move(database)) {}

  Status Prepare(Database& database) const;
  Path ballast() const { return folder_ / "ballast"; }

  const Path folder_;
  Disk& disk_;
  const UniqueFd lock_;
  absl::Mutex mutex_;
  Database database_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace beaver::controller
