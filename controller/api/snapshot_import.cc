#include "controller/api/snapshot_import.h"

#include "common/model/names.h"

namespace beaver::controller {
namespace {

constexpr Nanos kReservationLimit = 30s;

struct ImportedFile {
  std::shared_ptr<StateFile> file;
  v1::RecorderResult digest;
};
using ImportedFiles = std::map<std::pair<std::string, std::string>, ImportedFile>;

// Leaves the first part that is not the file's in `part`.
StatusOr<ImportedFile> ReceiveFile(grpc::ServerReader<v1::ImportPart>& reader, SnapshotStore& store,
                                   v1::ImportPart& part) {
  ImportedFile imported;
  ASSIGN_OR_RETURN(imported.file, store.NewStateFile());
  StateDigest digest;
  Decompressor decompressor(digest.Sink());
  while (true) {
    if (!reader.Read(&part)) return Invalid("the import ended early");
    if (!part.has_data()) break;
    RETURN_IF_ERROR(decompressor.Add(part.data()));
    RETURN_IF_ERROR(imported.file->Append(part.data()));
  }
  RETURN_IF_ERROR(decompressor.Finish());
  RETURN_IF_ERROR(imported.file->Seal());
  digest.WriteTo(imported.digest);
  return imported;
}

// Files that the snapshot has no hash for only repeat its counters, and are left out.
Status TakeFiles(ImportedFiles& files, Outcome& outcome) {
  for (const v1::BackendResult& backend : outcome.snapshot.backends()) {
    RETURN_IF_ERROR(ParseName(backend.name()).status());
    for (const v1::RecorderResult& recorder : backend.recorders()) {
      RETURN_IF_ERROR(ParseName(recorder.name()).status());
      if (recorder.sha256().empty()) continue;
      const auto found = files.extract({backend.name(), recorder.name()});
      if (!found)
        return Invalid("the export lacks the file {}/{}", backend.name(), recorder.name());
      const v1::RecorderResult& digest = found.mapped().digest;
      if (digest.sha256() != recorder.sha256() || digest.size() != recorder.size()) {
        return Error(StatusCode::kDataLoss, "{}/{} is damaged: it does not match its size and hash",
                     backend.name(), recorder.name());
      }
      outcome.files[found.key()] = found.mapped().file;
    }
  }
  return OkStatus();
}

// Makes sure that no round will ever get the id. With zero, it finds one that none has had.
StatusOr<uint64_t> ClaimId(Runtime& runtime, const std::string& name, uint64_t sid) {
  for (const auto start = SteadyClock::now(); SteadyClock::now() - start < kReservationLimit;
       std::this_thread::sleep_for(10ms)) {
    ASSIGN_OR_RETURN(const bool claimed, runtime.loop.Call([&]() -> StatusOr<bool> {
      RETURN_IF_ERROR(runtime.driver.serving());
      return runtime.driver.Change([&](Fleet& fleet) -> StatusOr<bool> {
        const StatusOr<Group*> group = fleet.FindGroup("", name);
        if (!group.ok()) return Failure("{}, and --group names another", Message(group.status()));
        if (sid == 0) sid = (*group)->last_id().Next().value();
        return (*group)->GiveUpIdsThrough(SnapshotId(sid));
      });
    }));
    if (claimed) return sid;
  }
  return Failure("cannot reserve snapshot ids");
}

// With several controllers, a deletion under that id may still be on its way.
bool MayHaveBeenUsed(Runtime& runtime, const v1::Snapshot& snapshot) {
  return runtime.loop.Call([&] {
    return runtime.driver.Change([&](Fleet& fleet) {
      const StatusOr<Group*> group = fleet.FindGroup("", snapshot.group());
      return !group.ok() || SnapshotId(snapshot.sid()) <= (*group)->last_id();
    });
  });
}

bool HoldsTheSameStates(const v1::Snapshot& one, const v1::Snapshot& other) {
  const auto hashes = [](const v1::Snapshot& snapshot) {
    std::vector<std::string> all = {snapshot.time(), std::to_string(snapshot.generation())};
    for (const v1::BackendResult& backend : snapshot.backends()) {
      for (const v1::RecorderResult& recorder : backend.recorders())
        all.push_back(recorder.sha256());
    }
    return all;
  };
  return hashes(one) == hashes(other);
}

}  // namespace

// It always gets a name, or retention would take it for the group's newest.
Status FindPlace(const v1::ImportPart::End& end, Runtime& runtime, const SnapshotFinder& finder,
                 v1::Snapshot& snapshot) {
  if (!end.group().empty()) snapshot.set_group(end.group());
  if (!end.name().empty()) snapshot.set_name(end.name());
  if (snapshot.name().empty()) snapshot.set_name(fmt::format("imported-{}", snapshot.sid()));
  RETURN_IF_ERROR(ParseName(snapshot.group()).status());
  if (const Status free = finder.CheckNameFree(snapshot.group(), snapshot.name()); !free.ok()) {
    const StatusOr<v1::Snapshot> namesake = finder.Get(snapshot.group() + "/" + snapshot.name());
    if (!namesake.ok() || !HoldsTheSameStates(*namesake, snapshot)) return free;
    return Error(StatusCode::kAlreadyExists,
                 "this snapshot is stored already, as {}; for a second copy, pass --name",
                 namesake->id());
  }
  const bool usable =
      SnapshotId(snapshot.sid()) <= IdAllocator::kHighestBelievable &&
      !(finder.clustered() && MayHaveBeenUsed(runtime, snapshot)) &&
      absl::IsNotFound(finder.Get(SnapshotLabel(snapshot.group(), snapshot.sid())).status());
  ASSIGN_OR_RETURN(const uint64_t sid,
                   ClaimId(runtime, snapshot.group(), usable ? snapshot.sid() : 0));
  snapshot.set_sid(sid);
  snapshot.set_id(SnapshotLabel(snapshot.group(), sid));
  return OkStatus();
}

StatusOr<Outcome> ReceiveSnapshot(grpc::ServerReader<v1::ImportPart>& reader, SnapshotStore& store,
                                  v1::ImportPart::End& end) {
  ImportedFiles files;
  v1::ImportPart part;
  if (!reader.Read(&part)) return Invalid("the import is empty");
  while (part.has_file()) {
    ImportedFile& file = files[{part.file().backend(), part.file().recorder()}];
    ASSIGN_OR_RETURN(file, ReceiveFile(reader, store, part));
  }
  if (!part.has_end()) return Invalid("the import's parts are out of order");
  Outcome outcome{part.end().snapshot()};
  if (outcome.snapshot.verdict() != v1::VERDICT_ACCEPTED || outcome.snapshot.backends().empty())
    return Invalid("the manifest is not that of an accepted snapshot");
  RETURN_IF_ERROR(TakeFiles(files, outcome));
  end = std::move(*part.mutable_end());
  return outcome;
}

}  // namespace beaver::controller
