#pragma once

#include "controller/api/snapshot_finder.h"
#include "controller/runtime/runtime.h"

namespace beaver::controller {

// Reads a snapshot and its files, and fails unless every file is there and matches its hash. These
// block, so they run on the call's own thread.
StatusOr<Outcome> ReceiveSnapshot(grpc::ServerReader<v1::ImportPart>& reader, SnapshotStore& store,
                                  v1::ImportPart::End& end);

// Gives an imported snapshot its group, name and id.
Status FindPlace(const v1::ImportPart::End& end, Runtime& runtime, const SnapshotFinder& finder,
                 v1::Snapshot& snapshot);

}  // namespace beaver::controller
