// The host's network devices, as the kernel describes them.
#pragma once

#include <map>
#include <optional>
#include <string>

#include "common/netlink.h"

namespace beaver::backend {

struct Link {
  enum class Kind : uint8_t {
    kNic,  // Has a driver for hardware, real or emulated.
    kLoopback,
    kVlan,
    kBond,  // Or a team.
    kBridge,
    kMacvlan,   // Or an ipvlan.
    kInternal,  // A dummy or the like, whose address is reached through other devices.
    kOther
  };

  // Empty unless the message describes a whole device.
  static std::optional<Link> From(const nlmsghdr& message);

  bool operator==(const Link&) const = default;

  int index = 0;
  std::string name;
  Kind kind = Kind::kNic;
  int master = 0;
  int lower = 0;          // Of a VLAN or macvlan, if it is in this namespace.
  uint32_t vlan_tag = 0;  // The EtherType, and then the id.
  bool up = true;
  uint32_t mtu = 1500;
  bool ethernet = true;
  MacAddress mac{};
  bool filters_vlans = false;  // A bridge.
  uint32_t xdp_program = 0;
  bool xdp_native = false;
};

using Links = std::map<int, Link>;  // By index.

StatusOr<Links> ListLinks(nl_sock* socket);
// One device, at a fraction of the cost.
std::optional<Link> ReadLink(nl_sock* socket, int index);

}  // namespace beaver::backend
