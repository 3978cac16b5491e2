#pragma once

#include <set>

#include "controller/runtime/background_reservations.h"
#include "controller/store/config_store.h"

namespace beaver::controller {

// The running configuration. It changes through the services file or through `apply`, and the
// later change wins, across restarts too: a file is loaded only if it differs from when last read.
// A backend stays drained through both, unless the file says otherwise, and a group stays fenced.
//
// Its calls block, so use it on the store's thread only.
class Configuration {
 public:
  // Takes a configuration that has been saved to the fleet.
  using Publisher = std::function<void(v1::Services, std::vector<OpenedGroup>)>;

  Configuration(Path file, IdStore& ids, ConfigStore& store, Publisher publish)
      : file_(std::move(file)), ids_(ids), store_(store), publish_(std::move(publish)) {}

  Status Start();
  // In place of Start, for one of several controllers. Its file may be older than the others', so
  // that is read only if nothing is saved yet.
  Status TakeOver();
  Status Reload();

  // Returns the changes. On an error, the running configuration stays.
  StatusOr<std::vector<std::string>> Apply(v1::Services services, bool dry_run);
  StatusOr<std::vector<std::string>> SetDrained(const std::string& backend, bool drained);
  // With no `fence`, it lifts the one that is there.
  Status SetFence(const std::string& name, const std::optional<v1::Fence>& fence);

 private:
  Status Resume(ConfigStore::SavedConfig saved);
  Status Commit(ConfigStore::SavedConfig next);
  StatusOr<std::vector<OpenedGroup>> OpenGroups(const v1::Services& services);
  void Publish(ConfigStore::SavedConfig config, std::vector<OpenedGroup> groups);

  Path file_;
  IdStore& ids_;
  ConfigStore& store_;
  const Publisher publish_;
  std::set<std::string> published_groups_;
  ConfigStore::SavedConfig saved_;
};

}  // namespace beaver::controller
