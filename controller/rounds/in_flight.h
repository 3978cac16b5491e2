#pragma once

#include "beaver/v1/snapshot.pb.h"

namespace beaver::controller {

// Matches what the programs had sent with what they had received. A peer that is a backend of the
// snapshot pairs two backends; any other name is a channel that they all share.
void AddInFlight(v1::Snapshot& snapshot);

}  // namespace beaver::controller
