#pragma once

#include "common/files.h"
#include "tools/client/admin_client.h"

namespace beaver::ctl {

// Writes FOLDER/BACKEND/RECORDER for each recorder and, last, FOLDER/manifest.json. The folder must
// be new or empty. Each file is read back and checked; on any error, all that was written is
// removed. With "-" for the folder, the same files go to standard output as a tar stream.
StatusOr<v1::Snapshot> Export(const AdminClient& client, const std::string& id, const Path& folder);

}  // namespace beaver::ctl
