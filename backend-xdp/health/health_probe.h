#pragma once

#include <stop_token>

#include "beaver/v1/services.pb.h"
#include "common/address.h"

namespace beaver::backend {

// A TCP or HTTP check of this host's own service.
struct HealthProbe {
  bool operator==(const HealthProbe& other) const {
    return to == other.to && to_vip == other.to_vip && service == other.service &&
           check.SerializeAsString() == other.check.SerializeAsString();
  }

  // One try. It ends within the check's timeout, or as soon as it is asked to stop.
  Status Run(const std::stop_token& stop) const;

  v1::HealthCheck check;
  Endpoint to;
  bool to_vip = false;
  std::string service;  // The one whose own check it is. Empty for the group's.
};

}  // namespace beaver::backend
