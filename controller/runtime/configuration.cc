#include "controller/runtime/configuration.h"

#include <absl/time/clock.h>
#include <spdlog/spdlog.h>

#include "common/model/services_file.h"
#include "controller/fleet/config_diff.h"

namespace beaver::controller {

namespace {

// Afterwards only drained backends mention it, so an export never enables one that is drained
// later.
void CarryDrains(const v1::Services& running, v1::Services& next) {
  std::set<std::string> drained;
  for (const v1::Group& group : running.groups()) {
    for (const v1::Backend& backend : group.backends()) {
      if (backend.drained()) drained.insert(backend.name());
    }
  }
  for (v1::Group& group : *next.mutable_groups()) {
    for (v1::Backend& backend : *group.mutable_backends()) {
      if (!backend.has_drained()) backend.set_drained(drained.contains(backend.name()));
      if (!backend.drained()) backend.clear_drained();
    }
  }
}

// A backend that left a fenced group would serve whatever state it has.
Status CarryFences(const v1::Services& running, v1::Services& next) {
  std::map<std::string, const v1::Group*> fenced_backends;
  for (const v1::Group& group : running.groups()) {
    const auto heir = std::ranges::find(*next.mutable_groups(), group.name(), &v1::Group::name);
    if (heir != next.mutable_groups()->end()) heir->set_fence_changed_ns(group.fence_changed_ns());
    if (!group.has_fence()) continue;
    for (const v1::Backend& backend : group.backends()) fenced_backends[backend.name()] = &group;
    if (heir == next.mutable_groups()->end()) {
      return Failure("group {} is fenced, so it must stay; finish its restore, or unfence it",
                     Quoted(group.name()));
    }
    *heir->mutable_fence() = group.fence();
  }
  for (const v1::Group& group : next.groups()) {
    for (const v1::Backend& backend : group.backends()) {
      const auto from = fenced_backends.find(backend.name());
      if (from == fenced_backends.end() || from->second->name() == group.name()) continue;
      return Failure("{} cannot move out of group {}, which is fenced", backend.name(),
                     Quoted(from->second->name()));
    }
  }
  return OkStatus();
}

}  // namespace

Status Configuration::Start() {
  ASSIGN_OR_RETURN(std::optional<ConfigStore::SavedConfig> saved, store_.LoadConfig());
  ASSIGN_OR_RETURN(const std::string text, ReadFile(file_));
  if (!saved) return Reload();
  saved_ = *std::move(saved);
  if (saved_.file_text == text) return Resume(saved_);
  ASSIGN_OR_RETURN(v1::Services services, ParseServices(file_, text));
  const Status fits = CarryFences(saved_.running, services);
  if (fits.ok()) return Reload();
  // Only a running controller can lift the fence.
  spdlog::error("keeping the running configuration: {}", Message(fits));
  return Resume(saved_);
}

Status Configuration::TakeOver() {
  ASSIGN_OR_RETURN(const std::optional<ConfigStore::SavedConfig> saved, store_.LoadConfig());
  saved_ = saved.value_or(ConfigStore::SavedConfig());
  published_groups_.clear();
  return saved ? Resume(saved_) : Reload();
}

Status Configuration::Reload() {
  ASSIGN_OR_RETURN(std::string text, ReadFile(file_));
  ASSIGN_OR_RETURN(v1::Services services, ParseServices(file_, text));
  if (text == saved_.file_text) return OkStatus();
  CarryDrains(saved_.running, services);
  RETURN_IF_ERROR(CarryFences(saved_.running, services));
  return Commit({std::move(services), std::move(text)});
}

StatusOr<std::vector<std::string>> Configuration::Apply(v1::Services services, bool dry_run) {
  CarryDrains(saved_.running, services);
  RETURN_IF_ERROR(CarryFences(saved_.running, services));
  std::vector<std::string> changes = DescribeChanges(saved_.running, services);
  if (dry_run || changes.empty()) return changes;
  RETURN_IF_ERROR(Commit({std::move(services), saved_.file_text}));
  spdlog::info("applied a configuration with {} change(s)", changes.size());
  return changes;
}

StatusOr<std::vector<std::string>> Configuration::SetDrained(const std::string& backend,
                                                             bool drained) {
  v1::Services services = saved_.running;
  for (v1::Group& group : *services.mutable_groups()) {
    const auto found = std::ranges::find(*group.mutable_backends(), backend, &v1::Backend::name);
    if (found == group.mutable_backends()->end()) continue;
    found->set_drained(drained);
    return Apply(std::move(services), false);
  }
  return Error(StatusCode::kNotFound, "no backend is named {}; \"beaverctl status\" lists them",
               Quoted(backend));
}

Status Configuration::SetFence(const std::string& name, const std::optional<v1::Fence>& fence) {
  v1::Services services = saved_.running;
  const auto group = std::ranges::find(*services.mutable_groups(), name, &v1::Group::name);
  if (group == services.mutable_groups()->end())
    return Error(StatusCode::kNotFound, "group {} has been removed", Quoted(name));
  group->clear_fence();
  group->set_fence_changed_ns(std::max(absl::GetCurrentTimeNanos(), group->fence_changed_ns() + 1));
  if (fence) *group->mutable_fence() = *fence;
  return Commit({std::move(services), saved_.file_text});
}

Status Configuration::Resume(ConfigStore::SavedConfig saved) {
  ASSIGN_OR_RETURN(std::vector<OpenedGroup> groups, OpenGroups(saved.running));
  Publish(std::move(saved), std::move(groups));
  return OkStatus();
}

// Whatever can fail comes before the change is saved, and the fleet follows only after that.
Status Configuration::Commit(ConfigStore::SavedConfig next) {
  ASSIGN_OR_RETURN(std::vector<OpenedGroup> groups, OpenGroups(next.running));
  RETURN_IF_ERROR(store_.SaveConfig(next));
  Publish(std::move(next), std::move(groups));
  return OkStatus();
}

StatusOr<std::vector<OpenedGroup>> Configuration::OpenGroups(const v1::Services& services) {
  std::vector<OpenedGroup> groups;
  for (const v1::Group& group : services.groups()) {
    ASSIGN_OR_RETURN(
        groups.emplace_back(),
        OpenedGroup::Open(ids_, group.name(), !published_groups_.contains(group.name())));
  }
  return groups;
}

void Configuration::Publish(ConfigStore::SavedConfig config, std::vector<OpenedGroup> groups) {
  saved_ = std::move(config);
  published_groups_.clear();
  for (const OpenedGroup& group : groups) published_groups_.insert(group.name);
  publish_(saved_.running, std::move(groups));
}

}  // namespace beaver::controller
