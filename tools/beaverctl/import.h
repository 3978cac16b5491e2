#pragma once

#include "common/files.h"
#include "tools/client/admin_client.h"

namespace beaver::ctl {

// Stores an export: a folder, or with "-", a tar stream on standard input. `end` has the name and
// group to give it, if any. Returns it as it is stored.
StatusOr<v1::Snapshot> Import(const AdminClient& client, const Path& from, v1::ImportPart::End end);

}  // namespace beaver::ctl
