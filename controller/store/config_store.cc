#include "controller/store/config_store.h"

namespace beaver::controller {

std::string ConfigStore::SavedConfig::SerializeRunning() const {
  v1::Services stamp;
  stamp.set_revision(revision);
  return running.SerializeAsString() + stamp.SerializeAsString();
}

bool ConfigStore::SavedConfig::ParseRunning(const std::string& bytes) {
  const bool intact = running.ParseFromString(bytes);
  revision = running.revision();
  running.clear_revision();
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

Status LocalConfigStore::SaveTo(Database& database, const SavedConfig& config) const {
  return folder_.RetryWithoutBallast([&] {
    return database.Run(
        "REPLACE INTO config VALUES (1, ?, ?)",
        {Database::Blob{config.SerializeRunning()}, Database::Blob{config.file_text}});
  });
}

}  // namespace beaver::controller
