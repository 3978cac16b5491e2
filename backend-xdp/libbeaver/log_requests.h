// What the library's thread does for the agent's requests on the log's socket. Each returns an
// error, or nothing.
#pragma once

#include <string>

#include "backend-xdp/libbeaver/guard.h"
#include "backend-xdp/libbeaver/wire.h"

namespace beaver::lib {

// Makes the cut's file a whole copy.
std::string FinishCopy(Cut& cut, std::string_view counter_records);
std::string LoadCopy(CutGuard& guard, RecordLog& log, const wire::Received& request);
std::string ApplyBatch(CutGuard& guard, RecordLog& log, const wire::Received& request);

}  // namespace beaver::lib
