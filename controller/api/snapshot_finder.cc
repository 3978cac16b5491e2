#include "controller/api/snapshot_finder.h"

#include <fmt/ranges.h>
#include <spdlog/spdlog.h>

#include "common/model/names.h"

namespace beaver::controller {
namespace {

constexpr Nanos kListLimit = 3s;
constexpr Nanos kQuestionLimit = 20s;
constexpr Nanos kStreamLimit = 24h * 30;  // Keepalives notice a peer that has gone.

bool IsOn(const v1::Snapshot& summary, const std::string& holder) {
  return std::ranges::count(summary.stored_on(), holder) != 0;
}

Status VerifyState(SnapshotStore& store, const v1::ReadStateRequest& request) {
  ASSIGN_OR_RETURN(const v1::Snapshot snapshot, store.Get(request.id()));
  ASSIGN_OR_RETURN(const UniqueFd file, store.OpenState(request));
  StateDigest digest;
  Decompressor decompressor(digest.Sink());
  RETURN_IF_ERROR(ReadChunks(file.get(), "the state's file",
                             std::bind_front(&Decompressor::Add, &decompressor)));
  RETURN_IF_ERROR(decompressor.Finish());
  for (const v1::BackendResult& backend : snapshot.backends()) {
    for (const v1::RecorderResult& recorder : backend.recorders()) {
      if (backend.name() == request.backend() && recorder.name() == request.recorder())
        return digest.Check(recorder);
    }
  }
  return OkStatus();
}

}  // namespace

void SnapshotFinder::Survey::Add(const std::string& holder, v1::Snapshot summary) {
  v1::Snapshot*& known = by_id[summary.id()];
  if (known == nullptr) *(known = snapshots.Add()) = std::move(summary);
  known->add_stored_on(holder);
}

bool SnapshotFinder::Survey::IsReachable(const v1::Snapshot& summary) const {
  return std::ranges::any_of(summary.stored_on(), [&](const std::string& holder) {
    return !unreachable.contains(holder);
  });
}

StatusOr<SnapshotFinder::Survey> SnapshotFinder::TakeSurvey(const std::string& group,
                                                            bool include_rejected) const {
  v1::ListSnapshotsRequest request;
  request.set_group(group);
  request.set_include_rejected(include_rejected);
  Survey survey;
  ASSIGN_OR_RETURN(v1::ListSnapshotsResponse part, store_.List(request));
  const auto add_part = [&](const std::string& holder) {
    for (v1::Snapshot& summary : *part.mutable_snapshots()) {
      if (!catalog_->IsDeleted(summary.id())) survey.Add(holder, std::move(summary));
    }
  };
  add_part(peers_.own_name());
  std::set<std::string> answered = {peers_.own_name()};
  for (const Peers::Relay& relay : peers_.ToOthers(kListLimit)) {
    if (!relay.stub->ListSnapshots(relay.context.get(), request, &part).ok()) {
      survey.unreachable.insert(relay.name);
      continue;
    }
    answered.insert(relay.name);
    add_part(relay.name);
  }
  AddAbsent(group, answered, survey);
  return survey;
}

void SnapshotFinder::AddAbsent(const std::string& group, const std::set<std::string>& answered,
                               Survey& survey) const {
  survey.unknown = survey.unreachable;
  // With a problem, each read would wait for etcd in vain.
  for (auto& [holder, holding] : catalog_->ListAbsent(answered, peers_.Problem().ok())) {
    if (!holding.certain || !holding.summaries.empty()) survey.unreachable.insert(holder);
    survey.unknown.erase(holder);
    if (!holding.certain) survey.unknown.insert(holder);
    for (v1::Snapshot& summary : holding.summaries) {
      if (group.empty() || summary.group() == group) survey.Add(holder, std::move(summary));
    }
  }
}

// The times are in a form that sorts as text.
StatusOr<v1::ListSnapshotsResponse> SnapshotFinder::List(
    const v1::ListSnapshotsRequest& request) const {
  if (catalog_ == nullptr) return store_.List(request);
  ASSIGN_OR_RETURN(Survey survey, TakeSurvey(request.group(), request.include_rejected()));
  std::ranges::stable_sort(survey.snapshots.pointer_begin(), survey.snapshots.pointer_end(),
                           std::greater(),
                           [](const v1::Snapshot* snapshot) { return snapshot->time(); });
  v1::ListSnapshotsResponse list;
  list.mutable_unreachable()->Add(survey.unreachable.begin(), survey.unreachable.end());
  for (v1::Snapshot& summary : survey.snapshots) {
    if (!survey.IsReachable(summary)) {
      *list.add_unreachable_snapshots() = std::move(summary);
    } else if (request.limit() == 0 ||
               static_cast<uint32_t>(list.snapshots_size()) < request.limit()) {
      *list.add_snapshots() = std::move(summary);
    } else {
      list.set_more(true);
    }
  }
  return list;
}

StatusOr<v1::Snapshot> SnapshotFinder::Choose(const std::string& id, const Survey& survey) {
  const StatusOr<std::string> chosen = ChooseSnapshot(id, survey.snapshots);
  if (chosen.ok() && survey.by_id.contains(*chosen)) {
    const v1::Snapshot& summary = *survey.by_id.at(*chosen);
    const bool by_age = id != summary.id() && SnapshotKey::Parse(id)->name == "latest" &&
                        summary.name() != "latest";
    if (!by_age || survey.unknown.empty()) return summary;
  }
  if (!chosen.ok() && !absl::IsNotFound(chosen.status())) return chosen.status();
  if (survey.unknown.empty())
    return Error(StatusCode::kNotFound, "there is no snapshot {}", Quoted(id));
  return Failure("{} may be on {}, which cannot be reached", Quoted(id),
                 fmt::join(survey.unknown, " or "));
}

StatusOr<v1::Snapshot> SnapshotFinder::Locate(const std::string& id) const {
  ASSIGN_OR_RETURN(const SnapshotKey key, SnapshotKey::Parse(id));
  ASSIGN_OR_RETURN(const Survey survey, TakeSurvey(key.group, key.name.empty()));
  ASSIGN_OR_RETURN(v1::Snapshot summary, Choose(id, survey));
  if (survey.IsReachable(summary)) return summary;
  return Failure("{} is stored only on {}, which cannot be reached", summary.id(),
                 fmt::join(summary.stored_on(), " and "));
}

// After kAborted, part of the answer has been passed on, so no other is asked.
Status SnapshotFinder::AskHolders(const v1::Snapshot& summary,
                                  const std::function<Status(const Peers::Relay&)>& ask,
                                  Nanos limit) const {
  Status status = Failure("no other controller that has {} can be reached", summary.id());
  for (const Peers::Relay& relay : peers_.ToOthers(limit)) {
    if (!IsOn(summary, relay.name)) continue;
    status = ask(relay);
    if (status.ok() || absl::IsAborted(status)) break;
  }
  return status;
}

// A name may have passed to a later snapshot, so only an id is looked up here first.
StatusOr<v1::Snapshot> SnapshotFinder::Get(const std::string& id) const {
  if (catalog_ == nullptr) return store_.Get(id);
  ASSIGN_OR_RETURN(const SnapshotKey key, SnapshotKey::Parse(id));
  if (key.name.empty()) {
    if (StatusOr<v1::Snapshot> own = store_.Get(id); own.ok()) return own;
  }
  ASSIGN_OR_RETURN(const v1::Snapshot summary, Locate(id));
  if (IsOn(summary, peers_.own_name())) {
    if (StatusOr<v1::Snapshot> own = store_.Get(summary.id());
        own.ok() || summary.stored_on_size() == 1)
      return own;
  }
  v1::GetSnapshotRequest question;
  question.set_id(summary.id());
  v1::Snapshot snapshot;
  RETURN_IF_ERROR(AskHolders(
      summary,
      [&](const Peers::Relay& relay) {
        return relay.Finish(relay.stub->GetSnapshot(relay.context.get(), question, &snapshot));
      },
      kQuestionLimit));
  return snapshot;
}

Status SnapshotFinder::ReadState(v1::ReadStateRequest request, const ByteSink& sink) const {
  ASSIGN_OR_RETURN(const SnapshotKey key, SnapshotKey::Parse(request.id()));
  if (catalog_ != nullptr && !key.name.empty()) {
    ASSIGN_OR_RETURN(const v1::Snapshot named, Locate(request.id()));
    request.set_id(named.id());
  }
  const StatusOr<UniqueFd> file = store_.OpenState(request);
  // Once the reader has found the damage, it is too late for another copy.
  const Status own =
      file.ok() && catalog_ != nullptr ? VerifyState(store_, request) : file.status();
  if (own.ok()) return ReadChunks(file->get(), "the state's file", sink);
  if (catalog_ == nullptr) return own;
  if (file.ok() && !absl::IsNotFound(own)) {
    spdlog::error("{}/{} of {}: {}", request.backend(), request.recorder(), request.id(),
                  Message(own));
    catalog_->NoteDamaged(request.id());
  }
  ASSIGN_OR_RETURN(const v1::Snapshot summary, Locate(request.id()));
  if (summary.stored_on_size() == 1 && IsOn(summary, peers_.own_name())) return own;
  return AskHolders(
      summary,
      [&](const Peers::Relay& relay) {
        const auto reader = relay.stub->ReadState(relay.context.get(), request);
        Status status;
        bool begun = false;
        for (v1::StateChunk chunk; status.ok() && reader->Read(&chunk); begun = true)
          status = sink(chunk.data());
        if (!status.ok()) relay.context->TryCancel();
        status.Update(relay.Finish(reader->Finish()));
        return status.ok() || !begun ? status : Error(StatusCode::kAborted, "{}", Message(status));
      },
      kStreamLimit);
}

// Each holder is told through etcd first, so that a crash midway leaves no copy behind.
StatusOr<v1::Snapshot> SnapshotFinder::Delete(const std::string& id) const {
  if (catalog_ == nullptr) return store_.Delete(id);
  ASSIGN_OR_RETURN(const SnapshotKey key, SnapshotKey::Parse(id));
  const StatusOr<Survey> survey = TakeSurvey(key.group, true);
  if (!survey.ok()) return store_.Delete(id);  // A damaged one spoils the list.
  ASSIGN_OR_RETURN(v1::Snapshot summary, Choose(id, *survey));
  std::map<std::string, Status> told;
  for (const std::string& holder : survey->unreachable) {
    if (!IsOn(summary, holder) && !survey->unknown.contains(holder)) continue;
    if (const Status later = catalog_->DeleteLater(holder, summary.id()); !later.ok())
      return Failure("{} stays, as {} may have it and cannot be told: {}", summary.id(), holder,
                     Message(later));
  }
  for (const std::string& holder : summary.stored_on()) {
    if (survey->unreachable.contains(holder)) continue;
    told[holder] = peers_.Problem();
    if (told[holder].ok()) told[holder] = catalog_->DeleteLater(holder, summary.id());
  }
  const auto note = [&](const std::string& holder, const Status& status) {
    if (status.ok() || absl::IsNotFound(status)) told[holder] = OkStatus();
  };
  note(peers_.own_name(), store_.Delete(summary.id()).status());
  v1::DeleteSnapshotRequest request;
  request.set_id(summary.id());
  for (const Peers::Relay& relay : peers_.ToOthers(kQuestionLimit)) {
    if (!IsOn(summary, relay.name) || survey->unreachable.contains(relay.name)) continue;
    v1::Snapshot ignored;
    note(relay.name,
         relay.Finish(relay.stub->DeleteSnapshot(relay.context.get(), request, &ignored)));
  }
  for (const auto& [holder, status] : told) {
    if (!status.ok())
      return Failure("cannot delete {} from {}: {}", summary.id(), holder, Message(status));
  }
  return summary;
}

StatusOr<std::vector<std::string>> SnapshotFinder::FindNamed(const std::string& group,
                                                             const std::string& name) const {
  v1::ListSnapshotsRequest request;
  request.set_group(group);
  ASSIGN_OR_RETURN(const v1::ListSnapshotsResponse list, List(request));
  std::vector<std::string> ids;
  for (const auto* summaries : {&list.snapshots(), &list.unreachable_snapshots()}) {
    for (const v1::Snapshot& summary : *summaries) {
      if (summary.name() == name) ids.push_back(summary.id());
    }
  }
  return ids;
}

Status SnapshotFinder::CheckNameFree(const std::string& group, const std::string& name) const {
  RETURN_IF_ERROR(ParseSnapshotName(name).status());
  if (catalog_ == nullptr) return store_.CheckNameFree(group, name);
  ASSIGN_OR_RETURN(const std::vector<std::string> namesakes, FindNamed(group, name));
  return namesakes.empty() ? OkStatus() : NameTaken(namesakes.front(), name);
}

}  // namespace beaver::controller
