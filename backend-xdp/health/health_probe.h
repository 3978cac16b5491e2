#pragma once

#include <stop_token>

#include "beaver/v1/services.pb.h"
#include "common/address.h"

namespace beaver::backend {

// A packet with this firewall mark is delivered on the host, even if it is for a VIP.
inline constexpr uint32_t kStayMark = 0x74200001;

// A check of this host's own service.
struct HealthProbe {
  bool operator==(const HealthProbe& other) const {
    return to == other.to && own == other.own && to_vip == other.to_vip &&
           service == other.service && advisory == other.advisory &&
           check.SerializeAsString() == other.check.SerializeAsString();
  }

  // One try. It ends within the check's timeout for each way, or as soon as it is asked to stop.
  Status Run(const std::stop_token& stop) const;

  v1::HealthCheck check;
  Endpoint to;
  bool to_vip = false;
  std::string service;    // The one whose own check it is. Empty for the group's.
  IpAddress own;          // The backend's address.
  bool advisory = false;  // It is for a further VIP with the check's port, and changes no pool.

  // TCP and HTTP checks reach a VIP from loopback, as a service may allow only that. But DNAT to a
  // container passes on nothing from there. This says which way has worked last.
  mutable bool from_own_address = false;
};

}  // namespace beaver::backend
