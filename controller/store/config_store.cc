#include "controller/store/config_store.h"

namespace beaver::controller {

StatusOr<std::optional<ConfigStore::SavedConfig>> LocalConfigStore::LoadConfig() {
  std::optional<SavedConfig> config;
  bool intact = true;
  RETURN_IF_ERROR(folder_.With([&](Database& database) {
    return database.Run("SELECT running, file_text FROM config", {}, [&](const Database::Row& row) {
      intact = config.emplace().running.ParseFromString(row.Bytes(0));
      config->file_text = row.Bytes(1);
    });
  }));
  if (!intact) return folder_.Damaged("the configuration");
  return config;
}

Status LocalConfigStore::SaveConfig(const SavedConfig& config) {
  return folder_.With([&](Database& database) {
    return folder_.RetryWithoutBallast([&] {
      return database.Run(
          "REPLACE INTO config VALUES (1, ?, ?)",
          {Database::Blob{config.running.SerializeAsString()}, Database::Blob{config.file_text}});
    });
  });
}

}  // namespace beaver::controller
