#include "controller/cluster/shared_store.h"

#include <absl/time/clock.h>
#include <spdlog/spdlog.h>

#include "common/model/state_codec.h"
#include "common/numbers.h"
#include "common/rpc/rpc.h"

namespace beaver::controller {
namespace {

constexpr const char* kState = "state/";
constexpr const char* kVersionKey = "state/version";
constexpr const char* kRunningKey = "state/running";
constexpr const char* kFileKey = "state/file";
constexpr std::string_view kGroupKeys = "state/groups/";
constexpr size_t kLargestWrite = 1400 << 10;  // etcd takes 1.5 MiB by default.

constexpr int64_t kFirstRevision = 1;
constexpr size_t kRememberedRevisions = 64;

// By the clock, so that it outranks any that etcd has forgotten.
int64_t RevisionAfter(int64_t last) { return std::max(absl::GetCurrentTimeNanos(), last + 1); }

Status DamagedKey(const std::string& key) {
  return Error(StatusCode::kDataLoss, "the key {} in etcd is damaged", Quoted(key));
}

StatusOr<IdStore::Entry> ParseGroupEntry(const std::string& key, const std::string& value) {
  const size_t space = value.find(' ');
  const auto vni = ParseUnsigned(value.substr(0, space));
  const auto reserved = ParseUnsigned(value.substr(space + 1));
  if (space == std::string::npos || !vni || !reserved || *vni == 0 || *vni > IdStore::kHighestVni) {
    return DamagedKey(key);
  }
  return IdStore::Entry{GroupId(*vni), SnapshotId(*reserved)};
}

}  // namespace

Status SharedStore::Begin(const EtcdClient::Fence& term) {
  term_ = term;
  groups_.clear();
  config_.reset();
  revision_ = 0;
  ASSIGN_OR_RETURN(const auto entries, etcd_.List(kState));
  std::map<std::string, std::string> values;
  for (const EtcdClient::Entry& entry : entries) values[entry.key] = entry.value;
  if (!values.empty() && values[kVersionKey] != kFormatVersion) {
    return Failure("etcd holds format version {}, and this controller reads version {}; upgrade it",
                   Quoted(values[kVersionKey]), kFormatVersion);
  }
  for (const auto& [key, value] : values) {
    if (!key.starts_with(kGroupKeys)) continue;
    ASSIGN_OR_RETURN(groups_[key.substr(kGroupKeys.size())].shared, ParseGroupEntry(key, value));
  }
  if (!values.contains(kRunningKey)) return Settle(std::nullopt);
  const StatusOr<std::string> running = Decompress(values[kRunningKey]);
  const StatusOr<std::string> file = Decompress(values[kFileKey]);
  SavedConfig shared{.file_text = file.value_or("")};
  if (!running.ok() || !file.ok() || !shared.ParseRunning(*running)) {
    return DamagedKey(file.ok() ? kRunningKey : kFileKey);
  }
  return Settle(std::move(shared));
}

// What a controller of the first release has written has no revision, and may be the latest.
Status SharedStore::Settle(std::optional<SavedConfig> shared) {
  exchange_.WithAll();
  const StatusOr<std::optional<SavedConfig>> loaded = local_.config.LoadConfig();
  if (!shared) RETURN_IF_ERROR(loaded.status());
  std::optional<SavedConfig> best = loaded.value_or(std::nullopt);
  const int64_t own_revision = best ? best->revision : 0;
  if (shared && shared->revision != 0 && shared->revision >= own_revision) {
    Adopt(*std::move(shared));
    return OkStatus();
  }
  if (shared && shared->revision == 0) {
    best = std::move(shared);
    best->earlier.clear();
    best->revision = RevisionAfter(own_revision);
  } else if (own_revision > kFirstRevision) {
    spdlog::warn(
        "etcd has lost the latest configuration; putting it back from a controller's copy");
  }
  if (!best) return OkStatus();
  best->revision = std::max(best->revision, kFirstRevision);
  if (const Status written = WriteConfig(*best); !absl::IsResourceExhausted(written))
    RETURN_IF_ERROR(written);
  Adopt(*std::move(best));
  return OkStatus();
}

void SharedStore::Adopt(SavedConfig config) {
  revision_ = config.revision;
  local_.config.SaveConfig(config).IgnoreError();
  config_ = std::move(config);
  unshared_ = true;
}

// A controller that comes back may have a later configuration than etcd was filled with. The next
// term starts from that.
void SharedStore::Share() {
  constexpr Nanos kAfterFailure = 1s;
  constexpr Nanos kAtLeastEvery = 10s;
  if (revision_ == 0 || !election_.Term()) return;
  std::set<std::string> names;
  for (const v1::ControllerStatus& controller : election_.Controllers())
    names.insert(controller.name());
  const bool others = std::exchange(shared_with_, names) != names;
  if (!unshared_.exchange(false) && !others && SteadyClock::now() < next_share_) return;
  next_share_ = SteadyClock::now() + (exchange_.WithAll() ? kAtLeastEvery : kAfterFailure);
  const std::optional<SavedConfig> own = local_.config.LoadConfig().value_or(std::nullopt);
  if (const int64_t revision = revision_; revision == 0 || !own || own->revision <= revision)
    return;
  spdlog::warn("another controller has a later configuration than etcd");
  election_.Resign();
}

// A write that seemed to fail may still land, after a later one. Ending the term fences it off. But
// one that the space alarm has met is over, and may have landed.
Status SharedStore::Write(EtcdClient::Values values) {
  values[kVersionKey] = kFormatVersion;
  const Status status = etcd_.Write(term_, values);
  if (status.ok()) return status;
  if (absl::IsResourceExhausted(status)) {
    const std::string key = values.contains(kRunningKey) ? kRunningKey : values.begin()->first;
    const auto entries = etcd_.List(key);
    if (entries.ok())
      return !entries->empty() && entries->front().value == values[key] ? OkStatus() : status;
  }
  election_.Resign();
  return status;
}

Status SharedStore::WriteGroup(const std::string& name, const Entry& entry) {
  RETURN_IF_ERROR(Write({{std::string(kGroupKeys) + name,
                          fmt::format("{} {}", entry.id.value(), entry.reserved.value())}}));
  groups_[name].shared = entry;
  return OkStatus();
}

StatusOr<IdStore::Entry> SharedStore::OpenGroup(const std::string& name) {
  const auto known = groups_.find(name);
  if (known != groups_.end() && known->second.local_id) return known->second.shared;
  ASSIGN_OR_RETURN(const Entry own, local_.ids.OpenGroup(name));
  Entry entry = known != groups_.end() ? known->second.shared : own;
  if (known == groups_.end()) {
    uint32_t highest = 0;
    bool taken = false;
    for (const auto& [other, record] : groups_) {
      highest = std::max(highest, record.shared.id.value());
      taken = taken || record.shared.id == own.id;
    }
    if (taken && highest == kHighestVni) return Failure("every VNI has been used");
    if (taken) entry.id = GroupId(highest + 1);
  }
  if (known == groups_.end() || own.reserved > entry.reserved) {
    entry.reserved = own.reserved;
    RETURN_IF_ERROR(WriteGroup(name, entry));
  }
  groups_[name].local_id = own.id;
  return entry;
}

Status SharedStore::Reserve(GroupId group, SnapshotId highest) {
  for (const auto& [name, record] : groups_) {
    if (record.shared.id != group || !record.local_id) continue;
    RETURN_IF_ERROR(WriteGroup(name, {group, std::max(highest, record.shared.reserved)}));
    local_.ids.Reserve(*record.local_id, highest).IgnoreError();
    unshared_ = true;
    return OkStatus();
  }
  return Failure("VNI {} is not open", group.value());
}

StatusOr<std::optional<ConfigStore::SavedConfig>> SharedStore::LoadConfig() { return config_; }

// When it returns, each controller that is up has it too.
Status SharedStore::SaveConfig(const SavedConfig& config) {
  SavedConfig next = config;
  next.revision = config_ ? RevisionAfter(config_->revision) : kFirstRevision;
  if (config_) {
    next.earlier = config_->earlier;
    next.earlier.push_back(config_->revision);
    if (next.earlier.size() > kRememberedRevisions) next.earlier.erase(next.earlier.begin());
  }
  RETURN_IF_ERROR(WriteConfig(next));
  Adopt(std::move(next));
  exchange_.WithAll();
  return OkStatus();
}

Status SharedStore::WriteConfig(const SavedConfig& config) {
  ASSIGN_OR_RETURN(std::string running, Compress(config.SerializeRunning()));
  ASSIGN_OR_RETURN(std::string file, Compress(config.file_text));
  if (running.size() + file.size() > kLargestWrite) {
    return Invalid("even compressed, the configuration is over the {} that etcd takes",
                   FormatSize(kLargestWrite));
  }
  return Write({{kRunningKey, std::move(running)}, {kFileKey, std::move(file)}});
}

}  // namespace beaver::controller
