#pragma once

#include "controller/api/snapshot_finder.h"
#include "controller/runtime/runtime.h"

namespace beaver::controller {

// Serves one call of ImportSnapshot. Nothing is stored unless every file is there and matches its
// hash. It blocks, so it runs on the call's own thread.
StatusOr<v1::Snapshot> ReceiveImport(grpc::ServerReader<v1::ImportPart>& reader, Runtime& runtime,
                                     SnapshotStore& store, const SnapshotFinder& finder);

}  // namespace beaver::controller
