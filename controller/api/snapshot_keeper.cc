#include "controller/api/snapshot_keeper.h"

#include <fmt/ranges.h>
#include <spdlog/spdlog.h>

#include "beaver/v1/peer.grpc.pb.h"

namespace beaver::controller {

SnapshotKeeper::SnapshotKeeper(SnapshotStore& store, const Peers& peers, SnapshotCatalog* catalog,
                               std::optional<size_t> copies)
    : store_(store),
      peers_(peers),
      catalog_(catalog),
      strict_(copies.has_value()),
      copies_(copies.value_or(kUsualCopies)) {
  if (catalog_ != nullptr) thread_.emplace(500ms, [this] { Maintain(); });
}

Status SnapshotKeeper::Keep(Outcome& outcome, bool replace) {
  v1::Snapshot& snapshot = outcome.snapshot;
  snapshot.clear_stored_on();
  if (replace && strict_ && catalog_ != nullptr && peers_.Names().size() < copies_) {
    return Failure("{} is not stored and replaces nothing, as fewer than {} controllers are up",
                   snapshot.id(), copies_);
  }
  const absl::ReaderMutexLock lock(&spreading_);
  if (const Status stored = store_.Put(outcome, std::chrono::system_clock::now(), replace);
      !stored.ok())
    return Error(stored.code(), "cannot store {}: {}", snapshot.id(), Message(stored));
  if (catalog_ == nullptr) return OkStatus();
  snapshot.add_stored_on(peers_.own_name());
  // First, or the next leader could give its name to another. The thread tries again.
  if (const Status listed = catalog_->Sync(); !listed.ok())
    snapshot.add_warnings("the other controllers may not hear of it: " + Message(listed));
  const Status spread = Spread(snapshot, replace);
  if (!spread.ok()) {
    NoteShortfall(spread);
    if (strict_) return spread;
    snapshot.add_warnings(Message(spread));
  }
  if (!replace) return OkStatus();
  ASSIGN_OR_RETURN(const std::vector<std::string> namesakes,
                   finder_.FindNamed(snapshot.group(), snapshot.name()));
  for (const std::string& id : namesakes) {
    const Status deleted = id == snapshot.id() ? OkStatus() : finder_.Delete(id).status();
    if (!deleted.ok() && !absl::IsNotFound(deleted)) snapshot.add_warnings(Message(deleted));
  }
  return OkStatus();
}

Status SnapshotKeeper::Spread(v1::Snapshot& snapshot, bool replace) {
  constexpr uint64_t kSlowestBytesPerSecond = 1 << 20;
  const auto enough = [&] { return static_cast<size_t>(snapshot.stored_on_size()) >= copies_; };
  std::string why = "no other controller is up";
  for (const Peers::Relay& peer :
       peers_.ToOthers(1min + 1s * (snapshot.size() / kSlowestBytesPerSecond))) {
    if (enough() || std::ranges::count(snapshot.stored_on(), peer.name) != 0) continue;
    const Status sent = SendCopy(peer, snapshot, replace);
    if (sent.ok()) snapshot.add_stored_on(peer.name);
    if (!sent.ok())
      why = fmt::format("{} did not take it: {}", peer.name,
                        absl::IsUnimplemented(sent) ? "it is too old" : Message(sent));
  }
  if (enough()) return OkStatus();
  return Failure("{} is stored on {} only, and not on {} controllers, as {}", snapshot.id(),
                 fmt::join(snapshot.stored_on(), " and "), copies_, why);
}

Status SnapshotKeeper::SendCopy(const Peers::Relay& peer, const v1::Snapshot& snapshot,
                                bool replace) {
  v1::Peer::Stub stub(peer.channel);
  v1::KeepCopyReply reply;
  const auto writer = stub.KeepCopy(peer.context.get(), &reply);
  v1::ImportPart part;
  const auto send = [&] { return writer->Write(part) ? OkStatus() : absl::CancelledError(); };
  const auto send_all = [&]() -> Status {
    v1::ReadStateRequest state;
    state.set_id(snapshot.id());
    for (const v1::BackendResult& backend : snapshot.backends()) {
      for (const v1::RecorderResult& recorder : backend.recorders()) {
        if (recorder.sha256().empty()) continue;
        state.set_backend(*part.mutable_file()->mutable_backend() = backend.name());
        state.set_recorder(*part.mutable_file()->mutable_recorder() = recorder.name());
        RETURN_IF_ERROR(send());
        RETURN_IF_ERROR(finder_.Alone().ReadState(state, [&](std::string_view bytes) {
          part.set_data(bytes.data(), bytes.size());
          return send();
        }));
      }
    }
    *part.mutable_end()->mutable_snapshot() = snapshot;
    part.mutable_end()->set_replace(replace);
    return send();
  };
  const Status sent = send_all();
  writer->WritesDone();
  const Status answer = peer.Finish(writer->Finish());
  return sent.ok() || absl::IsCancelled(sent) ? answer : sent;
}

void SnapshotKeeper::Maintain() {
  constexpr Nanos kAfterFailure = 1min;
  constexpr Nanos kAtLeastEvery = 10min;
  if (!peers_.Problem().ok() || !catalog_->Sync().ok() || !catalog_->SyncOthers().ok()) return;
  absl::ReleasableMutexLock lock(&mutex_);
  const Nanos pause = shortfall_.ok() ? kAtLeastEvery : kAfterFailure;
  const bool had_namesakes = !namesakes_.empty();
  lock.Release();
  const std::set<std::string> peers = peers_.Names();
  const bool due =
      std::exchange(seen_peers_, peers) != peers || SteadyClock::now() >= last_look_ + pause;
  if (!due && !had_namesakes) return;

  absl::ReleasableMutexLock quiet(&spreading_);
  const StatusOr<v1::ListSnapshotsResponse> list = finder_.List({});
  quiet.Release();
  if (list.ok()) NoteNamesakes(*list);
  if (!due) return;
  NoteShortfall(list.ok() ? MakeUpCopies(*list) : list.status());
  last_look_ = SteadyClock::now();
}

void SnapshotKeeper::NoteNamesakes(const v1::ListSnapshotsResponse& list) {
  std::map<std::string, std::vector<std::string>> by_name;
  for (const v1::Snapshot& summary : list.snapshots()) {
    if (!summary.name().empty())
      by_name[summary.group() + "/" + summary.name()].push_back(summary.id());
  }
  std::erase_if(by_name, [](const auto& entry) { return entry.second.size() == 1; });
  const absl::MutexLock lock(&mutex_);
  namesakes_ = std::move(by_name);
}

// Only for those that retention would keep there: the newest of each group, and of each name. The
// holder whose name sorts first sees to it.
Status SnapshotKeeper::MakeUpCopies(const v1::ListSnapshotsResponse& list) {
  Status status;
  std::set<std::string> seen;
  for (const v1::Snapshot& summary : list.snapshots()) {
    const bool newest = seen.insert(summary.group()).second;
    const bool named =
        !summary.name().empty() && seen.insert(summary.group() + "/" + summary.name()).second;
    if (!(newest || named) || static_cast<size_t>(summary.stored_on_size()) >= copies_ ||
        std::ranges::min(summary.stored_on()) != peers_.own_name())
      continue;
    StatusOr<v1::Snapshot> snapshot = store_.Get(summary.id());
    if (!snapshot.ok()) continue;
    *snapshot->mutable_stored_on() = summary.stored_on();
    const Status spread = Spread(*snapshot, false);
    if (spread.ok())
      spdlog::info("{} is now on {}", summary.id(), fmt::join(snapshot->stored_on(), " and "));
    status.Update(spread);
  }
  return status;
}

void SnapshotKeeper::NoteShortfall(const Status& status) {
  const absl::MutexLock lock(&mutex_);
  if (!status.ok() && status != shortfall_) spdlog::warn(Message(status));
  shortfall_ = status;
}

void SnapshotKeeper::Examine(Findings& findings) const {
  if (catalog_ != nullptr) catalog_->Examine(findings);
  const absl::MutexLock lock(&mutex_);
  for (const auto& [name, ids] : namesakes_) {
    AddFinding(
        findings, v1::SEVERITY_PROBLEM, "copies",
        fmt::format("{} all have the name {}, which means the first", fmt::join(ids, ", "), name),
        "delete the others by their ids");
  }
  if (shortfall_.ok()) return;
  AddFinding(findings, v1::SEVERITY_PROBLEM, "copies", Message(shortfall_),
             "mend that, and the copy is made; or set \"copies: 1\" in controller.yaml");
}

}  // namespace beaver::controller
