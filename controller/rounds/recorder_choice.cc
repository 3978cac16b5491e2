#include "controller/rounds/recorder_choice.h"

#include <fmt/ranges.h>

#include "common/text.h"

namespace beaver::controller {
namespace {

// "bank" stands for all of that program's processes: bank.0, bank.1 and so on.
std::string RecorderOfSlot(const std::string& slot) { return slot.substr(0, slot.find('.')); }

bool HasRecorder(const Member& backend, const std::string& name) {
  return std::ranges::any_of(backend.recorders,
                             [&](const auto& slot) { return RecorderOfSlot(slot.first) == name; });
}

std::map<std::string, DeclaredRecorder> AllRecorders(const Roster& roster) {
  std::map<std::string, DeclaredRecorder> all;
  for (const Member& backend : roster.backends) {
    for (const auto& [slot, recorder] : backend.recorders) all[RecorderOfSlot(slot)] = recorder;
  }
  return all;
}

bool IsWanted(const Request& request, const std::string& name, const RecorderAbilities& recorder) {
  if (request.recorders) return request.recorders->contains(name);
  return !request.watch || recorder.runs_in_watch;
}

}  // namespace

StatedRecorders StatedIn(const v1::Group& group, const std::vector<const v1::Backend*>& backends) {
  StatedRecorders stated;
  for (const v1::Backend* backend : backends) {
    if (!backend->has_recorders() && !group.has_recorders()) continue;
    const auto& names =
        (backend->has_recorders() ? backend->recorders() : group.recorders()).names();
    stated[backend->name()].insert(names.begin(), names.end());
  }
  return stated;
}

StatusOr<std::optional<Rejection>> FindMissingRecorder(const Request& request,
                                                       const StatedRecorders& stated,
                                                       const Roster& roster) {
  std::map<std::string, DeclaredRecorder> known = AllRecorders(roster);
  std::set<std::string> stated_somewhere;
  for (const auto& [backend, names] : stated) stated_somewhere.insert(names.begin(), names.end());
  for (const std::string& name : request.recorders.value_or(std::set<std::string>())) {
    if (known.contains(name) || stated_somewhere.contains(name)) continue;
    std::vector<std::string> names;
    for (const auto& [other, recorder] : known) names.push_back(other);
    return Error(StatusCode::kNotFound, "no backend has a recorder {}; they have: {}", Quoted(name),
                 fmt::join(names, ", "));
  }
  for (const Member& backend : roster.backends) {
    const auto own = stated.find(backend.name);
    for (const std::string& name : request.recorders.value_or(stated_somewhere)) {
      const bool is_stated = own != stated.end() && own->second.contains(name);
      const bool for_others = own != stated.end() && stated_somewhere.contains(name);
      const bool needed = is_stated || (request.recorders && !for_others);
      const bool wanted = !known.contains(name) || IsWanted(request, name, known.at(name));
      if (!needed || !wanted || HasRecorder(backend, name)) continue;
      return Rejection{v1::REASON_RECORD_FAILED, backend.name,
                       fmt::format("{} has no recorder {}, which {}", backend.name, Quoted(name),
                                   is_stated ? "the services file states for it"
                                             : "was asked for; if that is meant, state each "
                                               "backend's recorders in the services file")};
    }
  }
  return std::nullopt;
}

void KeepWantedRecorders(const Request& request, Roster& roster) {
  for (Member& backend : roster.backends) {
    std::erase_if(backend.recorders, [&](const auto& slot) {
      return !IsWanted(request, RecorderOfSlot(slot.first), slot.second);
    });
  }
}

std::vector<std::string> DescribeUnevenRecorders(const StatedRecorders& stated,
                                                 const Roster& roster) {
  std::vector<std::string> sentences;
  for (const auto& [name, recorder] : AllRecorders(roster)) {
    std::vector<std::string> lacking;
    for (const Member& backend : roster.backends) {
      if (!stated.contains(backend.name) && !HasRecorder(backend, name))
        lacking.push_back(backend.name);
    }
    if (lacking.empty()) continue;
    sentences.push_back(fmt::format("the recorder {} is on some backends, but not on {}",
                                    Quoted(name), ListSome(lacking)));
  }
  return sentences;
}

}  // namespace beaver::controller
