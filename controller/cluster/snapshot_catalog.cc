#include "controller/cluster/snapshot_catalog.h"

#include <spdlog/spdlog.h>

namespace beaver::controller {
namespace {

constexpr const char* kHolderKeys = "holders/";

// The snapshot's id follows these.
std::string HeldKeys(const std::string& holder) { return fmt::format("held/{}/", holder); }
std::string DeletedKeys(const std::string& holder) { return fmt::format("deleted/{}/", holder); }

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
  ASSIGN_OR_RETURN(const std::set<std::string> holders, Holders());
  const uint64_t edition = store_.edition();
  if (holders.contains(name_) && edition == listed_edition_) return OkStatus();

  ASSIGN_OR_RETURN(const v1::ListSnapshotsResponse own, store_.List({}));
  ASSIGN_OR_RETURN(auto listed, Below(HeldKeys(name_)));
  EtcdClient::Values changes;
  if (!holders.contains(name_) && !own.snapshots().empty()) changes[kHolderKeys + name_] = "1";
  for (v1::Snapshot summary : own.snapshots()) {
    summary.clear_warnings();
    if (listed.erase(summary.id()) == 0)
      changes[HeldKeys(name_) + summary.id()] = summary.SerializeAsString();
  }
  for (const auto& [id, summary] : listed) changes[HeldKeys(name_) + id];
  RETURN_IF_ERROR(WriteInParts(std::move(changes)));
  listed_edition_ = edition;
  return OkStatus();
}

StatusOr<std::set<std::string>> SnapshotCatalog::Holders() {
  ASSIGN_OR_RETURN(const auto versions, Below(kHolderKeys));
  std::set<std::string> names;
  for (const auto& [name, version] : versions) names.insert(name);
  return names;
}

StatusOr<std::vector<v1::Snapshot>> SnapshotCatalog::HeldBy(const std::string& holder) {
  ASSIGN_OR_RETURN(const auto held, Below(HeldKeys(holder)));
  ASSIGN_OR_RETURN(const auto deleted, Below(DeletedKeys(holder)));
  std::vector<v1::Snapshot> summaries;
  for (const auto& [id, bytes] : held) {
    if (!deleted.contains(id) && !summaries.emplace_back().ParseFromString(bytes))
      return Error(StatusCode::kDataLoss, "the key {} in etcd is damaged",
                   Quoted(HeldKeys(holder) + id));
  }
  return summaries;
}

Status SnapshotCatalog::DeleteLater(const std::string& holder, const std::string& id) {
  return etcd_.Write(std::nullopt, {{DeletedKeys(holder) + id, ""}});
}

}  // namespace beaver::controller
