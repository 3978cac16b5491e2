#include "controller/configuration.h"

#include <spdlog/spdlog.h>

#include "controller/config_diff.h"
#include "proto/services_file.h"

namespace beaver::controller {

Status Configuration::Start() {
  ASSIGN_OR_RETURN(std::optional<Store::SavedConfig> saved, store_.LoadConfig());
  ASSIGN_OR_RETURN(const std::string text, ReadFile(file_));
  if (!saved || saved->file_text != text) return Reload();
  saved_ = *std::move(saved);
  return fleet_.Configure(saved_.running);
}

Status Configuration::Reload() {
  ASSIGN_OR_RETURN(std::string text, ReadFile(file_));
  ASSIGN_OR_RETURN(v1::Services services, ParseServices(file_, text));
  if (text == saved_.file_text) return OkStatus();
  return Commit({std::move(services), std::move(text)});
}

StatusOr<std::vector<std::string>> Configuration::Apply(const v1::Services& services,
                                                        bool dry_run) {
  std::vector<std::string> changes = DescribeChanges(saved_.running, services);
  if (dry_run || changes.empty()) return changes;
  RETURN_IF_ERROR(Commit({services, saved_.file_text}));
  spdlog::info("applied a configuration with {} change(s)", changes.size());
  return changes;
}

// Whatever can fail comes before the change is saved, and the fleet follows only after that.
Status Configuration::Commit(Store::SavedConfig next) {
  for (const v1::Group& group : next.running.groups()) {
    RETURN_IF_ERROR(store_.OpenGroup(group.name()).status());
  }
  RETURN_IF_ERROR(store_.SaveConfig(next));
  saved_ = std::move(next);
  return fleet_.Configure(saved_.running);
}

}  // namespace beaver::controller
