#include "controller/runtime/configuration.h"

#include <absl/strings/ascii.h>
#include <absl/strings/match.h>
#include <absl/time/clock.h>
#include <spdlog/spdlog.h>

#include "common/model/services_file.h"
#include "common/model/site.h"
#include "common/text.h"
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

// All that the controller sets, and no file does.
Status CarryState(const v1::Services& running, v1::Services& next) {
  CarryDrains(running, next);
  *next.mutable_slb_limiters() = running.slb_limiters();
  RETURN_IF_ERROR(CarryFences(running, next));
  return CarrySites(running, next, WallClockNow().count());
}

// A file that has just changed may still be being written.
StatusOr<std::string> ReadSettled(const Path& file) {
  constexpr Nanos kQuiet = 100ms;
  constexpr int kLooks = 30;
  for (int look = 0; look < kLooks; ++look) {
    ASSIGN_OR_RETURN(std::string text, ReadFile(file));
    std::this_thread::sleep_for(kQuiet);
    if (ReadFile(file).value_or("") == text) return text;
  }
  return Failure("{} keeps changing", file.native());
}

// The first lines of a good file are often a good file too.
Status CheckWhole(const Path& file, const ConfigStore::SavedConfig& before,
                  const ConfigStore::SavedConfig& after) {
  const auto has_end_mark = [](const std::string& text) {
    return absl::EndsWith(absl::StripTrailingAsciiWhitespace(text), "\n...");
  };
  std::string sign;
  if (has_end_mark(before.file_text) && !has_end_mark(after.file_text))
    sign = "no longer ends with the line \"...\"";
  const size_t size = after.file_text.size();
  if (size < before.file_text.size() && before.file_text.starts_with(after.file_text) &&
      !after.file_text.ends_with('\n') &&
      std::isspace(static_cast<unsigned char>(before.file_text[size])) == 0) {
    sign = "ends in the middle of a line";
  }
  for (const Loss& loss : FindLosses(before.running, after.running)) {
    if (loss.total && !has_end_mark(after.file_text)) sign = loss.what;
  }
  if (sign.empty()) return OkStatus();
  return Failure(
      "{0} {1}, so it may be half written; if it is whole, run \"beaverctl apply -f {0}\"",
      file.native(), sign);
}

}  // namespace

Status Configuration::Start() {
  ASSIGN_OR_RETURN(std::optional<ConfigStore::SavedConfig> saved, store_.LoadConfig());
  if (!saved) return TakeOver();
  saved_ = *std::move(saved);
  loaded_text_ = saved_.file_text;
  // An edit that changes no meaning, as of a comment, must not undo an `apply`.
  const std::string text = ReadFile(file_).value_or("");
  const StatusOr<v1::Services> now = ParseServices(file_, text);
  const StatusOr<v1::Services> then =
      text == loaded_text_ ? now : ParseServices(file_, loaded_text_);
  if (now.ok() && then.ok() && now->SerializeAsString() == then->SerializeAsString())
    return Resume(saved_);
  if (const Status status = Reload(); !status.ok())
    spdlog::error("keeping the running configuration: {}", Message(status));
  return published_groups_.empty() ? Resume(saved_) : OkStatus();
}

Status Configuration::TakeOver() {
  ASSIGN_OR_RETURN(const std::optional<ConfigStore::SavedConfig> saved, store_.LoadConfig());
  saved_ = saved.value_or(ConfigStore::SavedConfig());
  loaded_text_ = saved_.file_text;
  published_groups_.clear();
  if (saved) return Resume(saved_);
  ASSIGN_OR_RETURN(loaded_text_, ReadFile(file_));
  ASSIGN_OR_RETURN(v1::Services services, ParseServices(file_, loaded_text_));
  RETURN_IF_ERROR(CarryState({}, services));
  return Commit({std::move(services), loaded_text_});
}

Status Configuration::Reload() {
  const Status status = LoadFile();
  NoteFileProblem(status);
  return status;
}

Status Configuration::LoadFile() {
  ConfigStore::SavedConfig next;
  ASSIGN_OR_RETURN(next.file_text, ReadFile(file_));
  if (next.file_text != loaded_text_) {
    ASSIGN_OR_RETURN(next.file_text, ReadSettled(file_));
  }
  ASSIGN_OR_RETURN(next.running, ParseServices(file_, next.file_text));
  if (next.file_text == loaded_text_) return OkStatus();
  RETURN_IF_ERROR(CarryState(saved_.running, next.running));
  RETURN_IF_ERROR(CheckWhole(file_, saved_, next));
  const std::vector<std::string> changes = DescribeChanges(saved_.running, next.running);
  RETURN_IF_ERROR(Commit(std::move(next)));
  spdlog::info("loaded {}, with {} change(s): {}", file_.native(), changes.size(),
               changes.empty() ? "none" : ListSome(changes));
  loaded_text_ = saved_.file_text;
  return OkStatus();
}

void Configuration::NoteFileProblem(const Status& problem) {
  const absl::MutexLock lock(&mutex_);
  file_problem_ = problem;
}

void Configuration::Examine(Findings& findings) const {
  const absl::MutexLock lock(&mutex_);
  if (file_problem_.ok()) return;
  AddFinding(findings, v1::SEVERITY_PROBLEM, "services_file",
             "the running configuration stays, as the file was refused: " + Message(file_problem_),
             "mend the file and send SIGHUP, or apply a whole one");
}

// What the file says now is older than this, so no restart may load it. But one that would be
// refused may yet be put back as it was.
StatusOr<v1::ApplyConfigResponse> Configuration::Apply(v1::Services services, bool dry_run) {
  ConfigStore::SavedConfig seen{.file_text = ReadFile(file_).value_or(saved_.file_text)};
  if (!dry_run && seen.file_text != saved_.file_text) {
    const StatusOr<v1::Services> parsed = ParseServices(file_, seen.file_text);
    seen.running = parsed.value_or(v1::Services());
    const bool whole = parsed.ok() && (DescribeChanges(*parsed, services).empty() ||
                                       CheckWhole(file_, saved_, seen).ok());
    if (!whole) seen.file_text = saved_.file_text;
  }
  ASSIGN_OR_RETURN(v1::ApplyConfigResponse response,
                   Change(std::move(services), std::move(seen.file_text), dry_run));
  if (!dry_run) NoteFileProblem(OkStatus());
  return response;
}

StatusOr<v1::ApplyConfigResponse> Configuration::Change(v1::Services services,
                                                        std::string file_text, bool dry_run) {
  RETURN_IF_ERROR(CarryState(saved_.running, services));
  v1::ApplyConfigResponse response;
  response.set_applied(!dry_run);
  for (const std::string& change : DescribeChanges(saved_.running, services))
    response.add_changes(change);
  for (const Loss& loss : FindLosses(saved_.running, services)) response.add_losses(loss.what);
  if (dry_run || (response.changes().empty() && file_text == saved_.file_text)) return response;
  if (response.changes().empty())
    services = saved_.running;  // Another order would be a new generation.
  RETURN_IF_ERROR(Commit({std::move(services), std::move(file_text)}));
  spdlog::info("applied a configuration with {} change(s)", response.changes_size());
  return response;
}

StatusOr<v1::ApplyConfigResponse> Configuration::SetDrained(const std::string& backend,
                                                            bool drained) {
  v1::Services services = saved_.running;
  for (v1::Group& group : *services.mutable_groups()) {
    const auto found = std::ranges::find(*group.mutable_backends(), backend, &v1::Backend::name);
    if (found == group.mutable_backends()->end()) continue;
    found->set_drained(drained);
    return Change(std::move(services), saved_.file_text, false);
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

StatusOr<v1::SiteState> Configuration::EditSite(
    const std::string& name,
    const std::function<StatusOr<v1::SiteState>(const v1::SiteState&)>& edit) {
  v1::Services services = saved_.running;
  const auto group = std::ranges::find(*services.mutable_groups(), name, &v1::Group::name);
  if (group == services.mutable_groups()->end())
    return Error(StatusCode::kNotFound, "group {} has been removed", Quoted(name));
  ASSIGN_OR_RETURN(v1::SiteState next, edit(group->site()));
  if (!IsLater(next, group->site())) return group->site();
  *group->mutable_site() = next;
  RETURN_IF_ERROR(Commit({std::move(services), saved_.file_text}));
  spdlog::warn("group {} {}, in term {}", name, DescribeStage(next.stage()), next.term());
  return next;
}

Status Configuration::EditSlbLimiters(const std::function<void(SlbLimiters&)>& edit) {
  SlbLimiters before;
  for (const v1::SlbLimiter& slb : saved_.running.slb_limiters())
    before[slb.name()] = Incarnation(slb.incarnation());
  SlbLimiters after = before;
  edit(after);
  if (after == before) return OkStatus();
  v1::Services services = saved_.running;
  services.clear_slb_limiters();
  for (const auto& [name, incarnation] : after) {
    v1::SlbLimiter& slb = *services.add_slb_limiters();
    slb.set_name(name);
    slb.set_incarnation(incarnation.value());
  }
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
