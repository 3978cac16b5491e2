// The kernel settings that a backend needs:
//
//   - each VIP on the loopback interface, and ARP told to keep quiet about it;
//   - a route to each peer and VIP whose MTU leaves room for the stamp, in a table of our own;
//   - a rule that puts that table ahead of `local`, so that a packet to a VIP leaves the host;
//   - accept_local, since the reply to such a packet comes from the VIP.
//
// Apply also takes over what a crashed agent left. The destructor undoes it all.
#pragma once

#include <map>
#include <memory>
#include <string>
#include <vector>

#include "backend-xdp/host_plan.h"
#include "backend-xdp/netlink.h"
#include "common/files.h"

namespace beaver::backend {

class HostNetwork {
 public:
  static StatusOr<std::unique_ptr<HostNetwork>> Open(std::vector<std::string> interfaces);
  HostNetwork(const HostNetwork&) = delete;
  HostNetwork& operator=(const HostNetwork&) = delete;
  ~HostNetwork();

  // Changes only what differs, so call it after any change to the plan or to the host's routes.
  Status Apply(const HostPlan& plan, uint32_t mtu);

 private:
  HostNetwork() = default;

  Status CheckOwnAddress(const IpAddress& address);
  Status RaiseSysctls();
  Status SetVips(const std::vector<IpAddress>& vips);
  Status SetRoutes(const std::vector<IpAddress>& destinations, const IpAddress& source,
                   uint32_t mtu);
  Status AddRules();
  void RemoveRules();

  std::vector<std::string> interfaces_;
  Netlink<nl_sock> socket_;
  std::map<Path, std::string> old_sysctls_;
  bool applied_ = false;
};

}  // namespace beaver::backend
