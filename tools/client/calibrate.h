#pragma once

#include "common/address.h"
#include "tools/client/admin_client.h"

namespace beaver {

struct CalibrationOptions {
  IpAddress vip;
  Nanos duration = 2s;
  uint32_t margin_percent = 25;
};

// Times the loop SLB, backend, this host, SLB, less the time that the two programs took, since a
// service and its client could be quicker than they are. It sends one datagram at a time.
StatusOr<v1::Calibration> Calibrate(const AdminClient& client, const CalibrationOptions& options);

}  // namespace beaver
