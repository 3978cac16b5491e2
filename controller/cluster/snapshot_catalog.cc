#include "controller/cluster/snapshot_catalog.h"

#include <spdlog/spdlog.h>

namespace beaver::controller {
namespace {

constexpr const char* kHolderKeys = "holders/";
constexpr const char* kOwnList = "1";
constexpr const char* kRememberedList = "0";
constexpr const char* kAllDeletedKeys = "deleted/";

// The snapshot's id follows these.
std::string HeldKeys(const std::string& holder) { return fmt::format("held/{}/", holder); }
std::string DeletedKeys(const std::string& holder) { return kAllDeletedKeys + holder + "/"; }

}  // namespace

// By the rest of each key.
StatusOr<std::map<std::string, std::string>> SnapshotCatalog::Below(const std::string& start) {
  ASSIGN_OR_RETURN(auto entries, etcd_.List(start));
  std::map<std::string, std::string> values;
  for (EtcdClient::Entry& entry : entries)
    values[entry.key.substr(start.size())] = std::move(entry.value);
  return values;
}

Status SnapshotCatalog::WriteInParts(EtcdClient::Values values) {
  while (!values.empty()) {
    EtcdClient::Values part;
    while (!values.empty() && part.size() < EtcdClient::kMostKeys)
      part.insert(values.extract(values.begin()));
    RETURN_IF_ERROR(etcd_.Write(std::nullopt, part));
  }
  return OkStatus();
}

// With its own name missing, etcd has lost the list too.
Status SnapshotCatalog::Sync() {
  const absl::MutexLock lock(&mutex_);
  ASSIGN_OR_RETURN(const auto deleted, Below(DeletedKeys(name_)));
  for (const auto& [id, nothing] : deleted) {
    const Status status = store_.Delete(id).status();
    if (!absl::IsNotFound(status)) RETURN_IF_ERROR(status);
    if (status.ok())
      spdlog::info("deleted {}, as was asked while this controller was out of reach", id);
    RETURN_IF_ERROR(etcd_.Write(std::nullopt, {{DeletedKeys(name_) + id, std::nullopt},
                                               {HeldKeys(name_) + id, std::nullopt}}));
  }
  ASSIGN_OR_RETURN(Values holders, Below(kHolderKeys));
  const uint64_t edition = store_.edition();
  if (holders[name_] == kOwnList && edition == listed_edition_) return OkStatus();

  ASSIGN_OR_RETURN(const v1::ListSnapshotsResponse own, store_.List({}));
  ASSIGN_OR_RETURN(auto listed, Below(HeldKeys(name_)));
  EtcdClient::Values changes;
  if (holders[name_] != kOwnList) changes[kHolderKeys + name_] = kOwnList;
  for (v1::Snapshot summary : own.snapshots()) {
    summary.clear_warnings();
    if (listed.erase(summary.id()) == 0)
      changes[HeldKeys(name_) + summary.id()] = summary.SerializeAsString();
  }
  for (const auto& [id, summary] : listed) changes[HeldKeys(name_) + id];
  RETURN_IF_ERROR(WriteInParts(std::move(changes)));
  listed_edition_ = edition;
  const absl::MutexLock damage_lock(&damage_mutex_);
  std::erase_if(damaged_, [&](const std::string& id) {
    return std::ranges::count(own.snapshots(), id, &v1::Snapshot::id) == 0;
  });
  return OkStatus();
}

Status SnapshotCatalog::NoteDeletions() {
  ASSIGN_OR_RETURN(const Values deletions, Below(kAllDeletedKeys));
  for (const auto& [key, nothing] : deletions) {
    const size_t slash = key.find('/');
    if (key.substr(0, slash) != name_)
      memory_.NoteDeleted(key.substr(0, slash), key.substr(slash + 1));
  }
  return OkStatus();
}

Status SnapshotCatalog::SyncOthers() {
  RETURN_IF_ERROR(NoteDeletions());
  ASSIGN_OR_RETURN(const Values holders, Below(kHolderKeys));
  for (const v1::SavedPeers saved = memory_.Read(); const auto& [holder, known] : saved.holders()) {
    if (holders.contains(holder)) continue;
    EtcdClient::Values lost;
    for (const v1::Snapshot& summary : known.held())
      lost[HeldKeys(holder) + summary.id()] = summary.SerializeAsString();
    for (const std::string& id : known.deleted()) lost[DeletedKeys(holder) + id] = "";
    RETURN_IF_ERROR(WriteInParts(std::move(lost)));
    RETURN_IF_ERROR(etcd_.Write(std::nullopt, {{kHolderKeys + holder, kRememberedList}}));
  }
  return OkStatus();
}

StatusOr<std::vector<v1::Snapshot>> SnapshotCatalog::HeldBy(const std::string& holder) {
  RETURN_IF_ERROR(NoteDeletions());
  ASSIGN_OR_RETURN(const Values held, Below(HeldKeys(holder)));
  std::vector<v1::Snapshot> summaries;
  for (const auto& [id, bytes] : held) {
    if (!summaries.emplace_back().ParseFromString(bytes))
      return Error(StatusCode::kDataLoss, "the key {} in etcd is damaged",
                   Quoted(HeldKeys(holder) + id));
  }
  return summaries;
}

// Memory has what a holder could not write, for etcd's space alarm.
std::map<std::string, SnapshotCatalog::Holding> SnapshotCatalog::ListAbsent(
    const std::set<std::string>& present, bool ask_etcd) {
  std::map<std::string, Holding> absent;
  for (const auto& [holder, kind] : ask_etcd ? Below(kHolderKeys).value_or(Values()) : Values()) {
    if (present.contains(holder)) continue;
    const StatusOr<std::vector<v1::Snapshot>> held = HeldBy(holder);
    absent[holder] = {held.value_or(std::vector<v1::Snapshot>()), held.ok()};
  }
  for (const v1::SavedPeers saved = memory_.Read(); const auto& [holder, known] : saved.holders()) {
    if (present.contains(holder)) continue;
    std::vector<v1::Snapshot>& summaries = absent[holder].summaries;
    std::set<std::string> listed;
    for (const v1::Snapshot& summary : summaries) listed.insert(summary.id());
    std::ranges::copy_if(
        known.held(), std::back_inserter(summaries),
        [&](const v1::Snapshot& summary) { return !listed.contains(summary.id()); });
    std::erase_if(summaries,
                  [this](const v1::Snapshot& summary) { return IsDeleted(summary.id()); });
  }
  return absent;
}

Status SnapshotCatalog::DeleteLater(const std::string& holder, const std::string& id) {
  RETURN_IF_ERROR(etcd_.Write(std::nullopt, {{DeletedKeys(holder) + id, ""}}));
  if (holder != name_) memory_.NoteDeleted(holder, id);
  return OkStatus();
}

void SnapshotCatalog::NoteDamaged(const std::string& id) {
  const absl::MutexLock lock(&damage_mutex_);
  damaged_.insert(id);
}

void SnapshotCatalog::Examine(Findings& findings) const {
  const absl::MutexLock lock(&damage_mutex_);
  for (const std::string& id : damaged_) {
    AddFinding(findings, v1::SEVERITY_PROBLEM, "copies",
               fmt::format("the copy of {} on {} is damaged", id, name_),
               "check that disk; then export the snapshot, which reads another copy, delete it, "
               "and import it");
  }
}

}  // namespace beaver::controller
