#pragma once

#include "controller/fleet/fleet.h"
#include "controller/store/store.h"

namespace beaver::controller {

// The running configuration. It changes through the services file or through `apply`, and the
// later change wins, across restarts too: a file is loaded only if it differs from when last read.
// A backend stays drained through both, unless the file says otherwise.
class Configuration {
 public:
  Configuration(Path file, ConfigStore& store, Fleet& fleet)
      : file_(std::move(file)), store_(store), fleet_(fleet) {}

  Status Start();
  // In place of Start, for one of several controllers. Its file may be older than the others', so
  // that is read only if nothing is saved yet.
  Status TakeOver();
  Status Reload();

  // Returns the changes. On an error, the running configuration stays.
  StatusOr<std::vector<std::string>> Apply(v1::Services services, bool dry_run);
  StatusOr<std::vector<std::string>> SetDrained(const std::string& backend, bool drained);

  const v1::Services& running() const { return saved_.running; }

 private:
  Status Commit(ConfigStore::SavedConfig next);

  Path file_;
  ConfigStore& store_;
  Fleet& fleet_;
  ConfigStore::SavedConfig saved_;
};

}  // namespace beaver::controller
