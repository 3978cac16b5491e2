// The kernel settings that a backend needs:
//
//   - each VIP on the loopback interface, and ARP told to keep quiet about it;
//   - routes (host_routes.h), and accept_local, since the reply to a packet for a VIP is from it;
//   - with `outbound`, its own ports as the host's range of local ports.
//
// They stay when the agent ends, so that it can restart with no effect on traffic.
#pragma once

#include "backend-xdp/config/host_plan.h"
#include "backend-xdp/devices/host_journal.h"
#include "backend-xdp/host/host_routes.h"

namespace beaver::backend {

class HostNetwork {
 public:
  static StatusOr<HostNetwork> Open();

  // Changes only what differs, so call it after any change to the plan or to the host's routes.
  // `interfaces` are those that IP uses.
  Status Apply(const HostPlan& plan, const std::vector<std::string>& interfaces, uint32_t mtu,
               HostJournal& journal);

  // Whether the sysctls are still as Apply left them. The kernel tells of no change to them.
  bool SysctlsHold() const;
  HostRoutes& routes() { return routes_; }

  // Undoes what this agent or any earlier one did.
  Status Remove(HostJournal& journal);

 private:
  HostNetwork(Netlink<nl_sock> socket, RouteReader reader)
      : socket_(std::move(socket)), routes_(std::move(reader)) {}
  Status CheckOwnAddress(const IpAddress& address);
  Status SetVips(const std::vector<IpAddress>& vips, HostJournal& journal);

  Netlink<nl_sock> socket_;
  HostRoutes routes_;
  std::map<Path, std::string> sysctls_;
};

// The index of the device that has the address. Zero if none does.
StatusOr<int> FindDeviceWith(nl_sock* socket, const IpAddress& address);

// Zero if it cannot be read. `interface` may be "all".
int ReadIpv4Sysctl(const std::string& interface, const char* name);

}  // namespace beaver::backend
