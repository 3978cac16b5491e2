#pragma once

#include <set>

#include "beaver/v1/admin.pb.h"
#include "common/model/findings.h"
#include "controller/runtime/background_reservations.h"
#include "controller/store/config_store.h"

namespace beaver::controller {

// The running configuration. It changes through the services file or through `apply`, and the
// later change wins, across restarts too: a start loads the file only if that has changed since the
// last of either. A backend stays drained through both, unless the file says otherwise, and a group
// stays fenced and keeps its role as a primary or standby.
//
// Its calls block, so use it on the store's thread only, but for Examine.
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

  // On an error, the running configuration stays.
  StatusOr<v1::ApplyConfigResponse> Apply(v1::Services services, bool dry_run);
  StatusOr<v1::ApplyConfigResponse> SetDrained(const std::string& backend, bool drained);
  // With no `fence`, it lifts the one that is there.
  Status SetFence(const std::string& name, const std::optional<v1::Fence>& fence);

  // Saves the group's role as `edit` returns it, unless that is no later than the one it has.
  StatusOr<v1::SiteState> EditSite(
      const std::string& name,
      const std::function<StatusOr<v1::SiteState>(const v1::SiteState&)>& edit);

  using SlbLimiters = std::map<std::string, Incarnation>;
  // Saves them if `edit` has changed them.
  Status EditSlbLimiters(const std::function<void(SlbLimiters&)>& edit);
  // Says if the file was refused, until a later change.
  void Examine(Findings& findings) const;

 private:
  Status LoadFile();
  void NoteFileProblem(const Status& problem);
  StatusOr<v1::ApplyConfigResponse> Change(v1::Services services, std::string file_text,
                                           bool dry_run);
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
  std::string loaded_text_;  // Unlike the saved text, it is not what an `apply` has only seen.

  mutable absl::Mutex mutex_;
  Status file_problem_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace beaver::controller
