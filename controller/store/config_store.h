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
    v1::Services running;
    std::string file_text;  // The services file, as it was when last read.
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

 private:
  StoreFolder& folder_;
};

}  // namespace beaver::controller
