#include "controller/api/snapshot_finder.h"

#include "common/model/names.h"

namespace beaver::controller {

// Only the first that has it is asked, so nothing is ever read twice.
Status SnapshotFinder::AskOthers(Status own,
                                 const std::function<Status(const Peers::Relay&)>& ask) const {
  if (!absl::IsNotFound(own)) return own;
  for (const Peers::Relay& relay : peers_.ToOthers(call_, true)) {
    Status theirs = ask(relay);
    if (theirs.ok() || absl::IsAborted(theirs)) return theirs;
    if (!absl::IsNotFound(theirs)) own = Failure("{}", Message(theirs));
  }
  return own;
}

StatusOr<v1::Snapshot> SnapshotFinder::Get(const std::string& id) const {
  StatusOr<v1::Snapshot> own = store_.Get(id);
  if (own.ok()) return own;
  v1::GetSnapshotRequest question;
  question.set_id(id);
  v1::Snapshot snapshot;
  RETURN_IF_ERROR(AskOthers(own.status(), [&](const Peers::Relay& relay) {
    return relay.Finish(relay.stub->GetSnapshot(relay.context.get(), question, &snapshot));
  }));
  return snapshot;
}

Status SnapshotFinder::ReadState(const v1::ReadStateRequest& request, const ByteSink& sink) const {
  const StatusOr<UniqueFd> file = store_.OpenState(request);
  if (file.ok()) return ReadChunks(file->get(), "the state's file", sink);
  return AskOthers(file.status(), [&](const Peers::Relay& relay) {
    const auto reader = relay.stub->ReadState(relay.context.get(), request);
    Status status;
    bool begun = false;
    for (v1::StateChunk chunk; status.ok() && reader->Read(&chunk); begun = true)
      status = sink(chunk.data());
    if (!status.ok()) relay.context->TryCancel();
    status.Update(relay.Finish(reader->Finish()));
    return status.ok() || !begun ? status : Error(StatusCode::kAborted, "{}", Message(status));
  });
}

Status SnapshotFinder::CheckNameFree(const std::string& group, const std::string& name) const {
  RETURN_IF_ERROR(ParseSnapshotName(name).status());
  RETURN_IF_ERROR(store_.CheckNameFree(group, name));
  const StatusOr<v1::Snapshot> namesake = Get(group + "/" + name);
  return namesake.ok() ? NameTaken(namesake->id(), name) : OkStatus();
}

}  // namespace beaver::controller
