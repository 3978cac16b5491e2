#include "controller/cluster/shared_store.h"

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
  if (!values.contains(kRunningKey)) {
    ASSIGN_OR_RETURN(const std::optional<SavedConfig> own, local_.config.LoadConfig());
    return own ? SaveConfig(*own) : OkStatus();
  }
  const StatusOr<std::string> running = Decompress(values[kRunningKey]);
  const StatusOr<std::string> file = Decompress(values[kFileKey]);
  if (!running.ok() || !file.ok() || !config_.emplace().running.ParseFromString(*running)) {
    return DamagedKey(file.ok() ? kRunningKey : kFileKey);
  }
  config_->file_text = *file;
  local_.config.SaveConfig(*config_).IgnoreError();
  return OkStatus();
}

// A write that seemed to fail may still land, after a later one. Ending the term fences it off.
Status SharedStore::Write(std::map<std::string, std::string> values) {
  values[kVersionKey] = kFormatVersion;
  const Status status = etcd_.Write(term_, values);
  if (!status.ok()) election_.Resign();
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
    return OkStatus();
  }
  return Failure("VNI {} is not open", group.value());
}

StatusOr<std::optional<ConfigStore::SavedConfig>> SharedStore::LoadConfig() { return config_; }

Status SharedStore::SaveConfig(const SavedConfig& config) {
  ASSIGN_OR_RETURN(std::string running, Compress(config.running.SerializeAsString()));
  ASSIGN_OR_RETURN(std::string file, Compress(config.file_text));
  if (running.size() + file.size() > kLargestWrite) {
    return Invalid("even compressed, the configuration is over the {} that etcd takes",
                   FormatSize(kLargestWrite));
  }
  RETURN_IF_ERROR(Write({{kRunningKey, std::move(running)}, {kFileKey, std::move(file)}}));
  config_ = config;
  local_.config.SaveConfig(config).IgnoreError();
  return OkStatus();
}

}  // namespace beaver::controller
