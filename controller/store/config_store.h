#pragma once

#include <optional>

#include "beaver/v1/services.pb.h"
#include "controller/store/store_folder.h"

namespace beaver::controller {

// Keeps the running configuration, so that a controller goes on where it, or another, left off. Its
// calls block, and what they write is durable when they return.
class ConfigStore {
 public:
  struct SavedConfig {
    // As it is stored, with the revision in it.
    std::string SerializeRunning() const;
    bool ParseRunning(const std::string& bytes);

    v1::Services running;
    std::string file_text;  // The services file, as it was when last read.
    int64_t revision = 0;   // As in Services. SharedStore sets these two.
    std::vector<int64_t> earlier;
  };

  virtual ~ConfigStore() = default;

  virtual StatusOr<std::optional<SavedConfig>> LoadConfig() = 0;
  virtual Status SaveConfig(const SavedConfig& config) = 0;
};

// The one on this controller's own disk. Thread-safe.
class LocalConfigStore : public ConfigStore {
 public:
  explicit LocalConfigStore(StoreFolder& folder) : folder_(folder) {}

  StatusOr<std::optional<SavedConfig>> LoadConfig() override;
  Status SaveConfig(const SavedConfig& config) override;
  // Saves it unless the one there has that revision, or a later one.
  Status KeepIfLater(const SavedConfig& config);

 private:
  StatusOr<std::optional<SavedConfig>> LoadFrom(Database& database) const;
  Status SaveTo(Database& database, const SavedConfig& config) const;

  StoreFolder& folder_;
};

}  // namespace beaver::controller
