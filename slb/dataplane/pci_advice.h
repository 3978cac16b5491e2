#pragma once

#include <string>
#include <vector>

#include "common/files.h"

namespace beaver::slb {

// What DPDK was given, and what it said as it started.
struct EalAccount {
  std::vector<std::string> arguments;
  std::string complaints;
};

// Why DPDK has no port for a PCI NIC, and what to do. It looks at `port`, at the devices that the
// arguments allow, or else at every NIC bound to vfio-pci. Empty if it finds none of those.
std::string ExplainMissingPort(const EalAccount& eal, const std::string& port,
                               const Path& sysfs = "/sys");

}  // namespace beaver::slb
