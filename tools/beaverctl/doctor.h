#pragma once

#include "tools/client/admin_client.h"

namespace beaver::ctl {

// Gathers what each daemon has found about its own host, and adds what shows only across hosts.
// To measure the window it takes a few snapshots of one group, with no recorder.
StatusOr<v1::Diagnosis> Diagnose(const AdminClient& client);

}  // namespace beaver::ctl
