#pragma once

#include <netlink/route/route.h>

#include <functional>

#include "common/netlink.h"
#include "common/unique_fd.h"

namespace beaver::backend {

using Routes = std::vector<Netlink<rtnl_route>>;

// Asks the kernel about routes, in ways whose cost does not grow with those that are of no concern.
class RouteReader {
 public:
  using Filter = std::function<bool(const Prefix& destination)>;

  static StatusOr<RouteReader> Open();

  // The unicast route that the main table has for `to`, or null. It needs the rule for kMainMark.
  StatusOr<Netlink<rtnl_route>> FindInMain(const IpAddress& to);
  // The kernel reads through that one table.
  StatusOr<Routes> List(int family, uint32_t table, const Filter& wanted);

  // Whether a wanted route of the main table may have changed since the last call. What does not
  // fit a small buffer is not read, but taken for a change.
  bool TakeChange(const Filter& wanted);

 private:
  Status Ask(nl_msg* request, const std::function<void(nlmsghdr&)>& on_route);

  UniqueFd requests_;
  UniqueFd events_;
};

}  // namespace beaver::backend
