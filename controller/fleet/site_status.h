// A paired group, as "beaverctl standby status", "doctor" and the metrics show it.
#pragma once

#include "beaver/v1/standby.pb.h"
#include "common/model/findings.h"
#include "controller/fleet/fleet.h"

namespace beaver::controller {

// Each group of `services` that is paired, or still fenced from a pairing. `wall` is since 1970.
v1::StandbyStatus DescribeSites(const Fleet& fleet, const v1::Services& services,
                                ControllerTime now, Nanos wall);

void ExamineSites(const v1::StandbyStatus& status, Findings& findings);

// RFC 3339, in UTC, to the microsecond.
std::string FormatCutTime(Nanos since_1970);

}  // namespace beaver::controller
