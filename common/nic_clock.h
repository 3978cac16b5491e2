#pragma once

#include <set>
#include <string>

#include "common/address.h"
#include "common/kernel.h"

namespace beaver {

// A NIC that stamps packets, and its PTP hardware clock.
struct NicClock {
  // Checks what the interface can do and turns its stamping on. That setting is device-wide, so
  // it is only ever widened, and it is not put back.
  static StatusOr<NicClock> Enable(Kernel& kernel, const std::string& interface);

  clockid_t id() const;

  UniqueFd device;
  // The interface and, for a VLAN, those beneath it: a send's stamp names the physical one.
  std::set<int> interfaces;
};

// The interface that has this address. Empty if none does.
std::string InterfaceWith(const IpAddress& address);

}  // namespace beaver
