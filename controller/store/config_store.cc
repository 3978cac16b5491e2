#include "controller/store/config_store.h"

#include <spdlog/spdlog.h>

#include "common/model/services_file.h"

namespace beaver::controller {

std::string ConfigStore::SavedConfig::SerializeRunning() const {
  v1::Services stamp;
  stamp.set_revision(revision);
  stamp.mutable_earlier_revisions()->Add(earlier.begin(), earlier.end());
  return running.SerializeAsString() + stamp.SerializeAsString();
}

bool ConfigStore::SavedConfig::ParseRunning(const std::string& bytes) {
  const bool intact = running.ParseFromString(bytes);
  revision = running.revision();
  earlier.assign(running.earlier_revisions().begin(), running.earlier_revisions().end());
  running.clear_revision();
  running.clear_earlier_revisions();
  return intact;
}

StatusOr<std::optional<ConfigStore::SavedConfig>> LocalConfigStore::LoadConfig() {
  return folder_.With([&](Database& database) { return LoadFrom(database); });
}

Status LocalConfigStore::SaveConfig(const SavedConfig& config) {
  return folder_.With([&](Database& database) { return SaveTo(database, config); });
}

Status LocalConfigStore::KeepIfLater(const SavedConfig& config) {
  return folder_.With([&](Database& database) {
    const std::optional<SavedConfig> own = LoadFrom(database).value_or(std::nullopt);
    return own && own->revision >= config.revision ? OkStatus() : SaveTo(database, config);
  });
}

StatusOr<std::optional<ConfigStore::SavedConfig>> LocalConfigStore::LoadFrom(
    Database& database) const {
  std::optional<SavedConfig> config;
  bool intact = true;
  RETURN_IF_ERROR(
      database.Run("SELECT running, file_text FROM config", {}, [&](const Database::Row& row) {
        config = SavedConfig{.file_text = row.Bytes(1)};
        intact = config->ParseRunning(row.Bytes(0));
      }));
  if (!intact) return folder_.Damaged("the configuration");
  return config;
}

// After etcd has lost its data, a controller that had missed changes may have made its own.
Status LocalConfigStore::SaveTo(Database& database, const SavedConfig& config) const {
  const std::optional<SavedConfig> own =
      config.earlier.empty() ? std::nullopt : LoadFrom(database).value_or(std::nullopt);
  if (own && own->revision > config.earlier.front() && own->revision < config.revision &&
      std::ranges::count(config.earlier, own->revision) == 0) {
    spdlog::error(
        "the configuration was changed by a controller that lacked this one's, which is now in {}",
        folder_.lost_services().native());
    RETURN_IF_ERROR(ReplaceFile(folder_.lost_services(), FormatServices(own->running)));
  }
  return folder_.RetryWithoutBallast([&] {
    return database.Run(
        "REPLACE INTO config VALUES (1, ?, ?)",
        {Database::Blob{config.SerializeRunning()}, Database::Blob{config.file_text}});
  });
}

}  // namespace beaver::controller
