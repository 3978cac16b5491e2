#include "controller/runtime/store_watch.h"

#include <absl/time/clock.h>

namespace beaver::controller {

void StoreWatch::Look() {
  Reading reading = Latest();
  std::error_code error;
  reading.space = std::filesystem::space(store_.folder().states(), error);
  if (error) reading.space.reset();
  reading.lost_services = std::filesystem::exists(store_.folder().lost_services(), error);
  if (const uint64_t edition = store_.edition();
      edition != reading.edition && ReadSnapshots(reading).ok())
    reading.edition = edition;
  const absl::MutexLock lock(&mutex_);
  reading_ = std::move(reading);
}

Status StoreWatch::ReadSnapshots(Reading& reading) {
  ASSIGN_OR_RETURN(reading.size_of_next, store_.SizeOfNext());
  ASSIGN_OR_RETURN(const v1::ListSnapshotsResponse list, store_.List({}));
  reading.newest.clear();
  for (const v1::Snapshot& snapshot : list.snapshots()) {
    absl::Time cut;
    if (!snapshot.left_out().empty() ||
        !absl::ParseTime(absl::RFC3339_full, snapshot.time(), &cut, nullptr))
      continue;
    reading.newest[snapshot.group()] = std::max(reading.newest[snapshot.group()], cut);
  }
  return OkStatus();
}

StoreWatch::Reading StoreWatch::Latest() const {
  const absl::MutexLock lock(&mutex_);
  return reading_;
}

Status StoreWatch::Health() const {
  constexpr uint64_t kLeastRoom = 1 << 20;
  const Reading reading = Latest();
  const std::string folder = store_.folder().states().parent_path();
  if (reading.space && reading.space->available < reading.size_of_next + kLeastRoom) {
    return Failure("the store is full: {} has room for {}, and the last snapshot took {}", folder,
                   FormatSize(reading.space->available), FormatSize(reading.size_of_next));
  }
  return store_.LackedRoom() ? Failure("the store is full: a write to {} has found no room", folder)
                             : OkStatus();
}

void StoreWatch::Examine(Findings& findings) const {
  if (Latest().lost_services) {
    AddFinding(
        findings, v1::SEVERITY_PROBLEM, "lost_changes",
        "after etcd lost data, the configuration was changed by a controller that had missed "
        "earlier changes, which are not in force",
        fmt::format(
            "compare {} with \"beaverctl config\", apply what you need, and delete that file",
            store_.folder().lost_services().native()));
  }
  const Status health = Health();
  if (health.ok()) return;
  AddFinding(findings, v1::SEVERITY_PROBLEM, "store", Message(health),
             "make room, or delete snapshots; retention spares those that have a name");
}

void StoreWatch::Collect(Metrics& metrics) const {
  const Reading reading = Latest();
  metrics.AddGauge({"store_full", "Whether the next snapshot may not fit."}, {},
                   Health().ok() ? 0 : 1);
  if (reading.space) {
    metrics.AddGauge({"store_free_bytes", "Room on the store's filesystem."}, {},
                     static_cast<double>(reading.space->available));
    metrics.AddGauge({"store_capacity_bytes", "The size of the store's filesystem."}, {},
                     static_cast<double>(reading.space->capacity));
  }
  for (const auto& [group, cut] : reading.newest) {
    metrics.AddGauge(
        {"last_snapshot_age_seconds", "Of the newest in this store that left no backend out."},
        {{"group", group}}, absl::ToDoubleSeconds(absl::Now() - cut));
  }
}

}  // namespace beaver::controller
