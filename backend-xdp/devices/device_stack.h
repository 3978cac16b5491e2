// Where the programs go, worked out from the devices that the operator has named.
//
// A named device stands for its whole stack: what lies beneath it, and all that lies above that.
// XDP goes on the bottom devices, so that each packet meets it once, and in the driver. tc and the
// sysctls go on the devices that IP uses. The way down ends early in two cases:
//
//   - At a VLAN whose lower device is ignored.
//   - At a bridge that is reached only from above, as its ports may carry other hosts' packets.
#pragma once

#include <set>
#include <vector>

#include "backend-xdp/config/device_choice.h"
#include "backend-xdp/devices/links.h"

namespace beaver::backend {

// Devices are given by index.
struct DeviceStack {
  struct XdpDevice {
    bool operator==(const XdpDevice&) const = default;

    // The VLAN tags that packets for the backend's address have here, outermost first. Nothing if
    // the stack does not show that.
    std::optional<std::vector<uint32_t>> tags;
    std::map<uint16_t, std::string> ignored_vlans;  // Those that pass through it, with their names.
  };

  // `home` is the device with the backend's address, or zero.
  static DeviceStack Find(const Links& links, const DeviceChoice& choice, int home);

  bool operator==(const DeviceStack&) const = default;

  std::map<int, XdpDevice> xdp;
  std::set<int> ip;        // Hand the stack's packets to IP.
  std::set<int> egress;    // Those of `ip` that get the tc program.
  std::set<int> bottom;    // At or beneath `xdp`, with nothing beneath them.
  std::set<int> ignored;   // No stamped packet arrives through these.
  bool has_vlans = false;  // Above one of `egress`.
  uint32_t mtu = 0;
  std::string unusable;         // Why a named device cannot be watched.
  std::string unwatched;        // Why a packet could arrive unseen.
  std::string remedy;           // For that.
  bool home_unwatched = false;  // Wrapped packets would arrive where there is no XDP.
};

}  // namespace beaver::backend
