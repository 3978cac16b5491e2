// An export's manifest.json. docs/store.md gives the format.
#pragma once

#include "beaver/v1/snapshot.pb.h"
#include "common/status.h"

namespace beaver::ctl {

std::string FormatManifest(const v1::Snapshot& snapshot);
StatusOr<v1::Snapshot> ParseManifest(const std::string& text);

}  // namespace beaver::ctl
