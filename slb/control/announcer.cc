#include "slb/control/announcer.h"

#include <fcntl.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <netlink/route/route.h>
#include <sys/ioctl.h>

#include "common/files.h"

namespace beaver::slb {

StatusOr<std::unique_ptr<Announcer>> Announcer::Open(uint32_t table) {
  std::unique_ptr<Announcer> announcer(new Announcer(table));
  ASSIGN_OR_RETURN(announcer->socket_, OpenRouteSocket());
  RETURN_IF_ERROR(announcer->CreateDevice());
  return announcer;
}

Status Announcer::CreateDevice() {
  ASSIGN_OR_RETURN(device_, OpenFile("/dev/net/tun", O_RDWR));
  ifreq request{};
  std::string_view("beaver%d").copy(request.ifr_name, IFNAMSIZ - 1);
  request.ifr_flags = IFF_TUN | IFF_NO_PI;
  if (ioctl(device_.get(), TUNSETIFF, &request) != 0) {
    return ErrnoError("cannot create the tun device for \"announce\"");
  }
  index_ = static_cast<int>(if_nametoindex(request.ifr_name));
  request.ifr_flags = IFF_UP;
  const UniqueFd any_socket(socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  if (ioctl(any_socket.get(), SIOCSIFFLAGS, &request) == 0) return OkStatus();
  return ErrnoError("cannot bring up {}", request.ifr_name);
}

Status Announcer::Announce(const std::set<IpAddress>& vips) {
  Status status;
  for (const IpAddress& vip : std::set(announced_)) {
    if (!vips.contains(vip)) status.Update(Change(vip, false));
  }
  for (const IpAddress& vip : vips) {
    if (!announced_.contains(vip)) status.Update(Change(vip, true));
  }
  return status;
}

Status Announcer::Change(const IpAddress& vip, bool add) {
  const Netlink<rtnl_route> route(rtnl_route_alloc());
  rtnl_route_set_table(route.get(), table_);
  rtnl_route_set_protocol(route.get(), RTPROT_STATIC);  // BIRD does not learn the kernel's own.
  rtnl_route_set_dst(route.get(), ToNetlink(vip).get());
  rtnl_nexthop* hop = rtnl_route_nh_alloc();
  rtnl_route_nh_set_ifindex(hop, index_);
  rtnl_route_add_nexthop(route.get(), hop);
  if (add) {
    RETURN_IF_ERROR(NetlinkStatus(rtnl_route_add(socket_.get(), route.get(), NLM_F_REPLACE),
                                  "cannot announce " + vip.ToString()));
    announced_.insert(vip);
    return OkStatus();
  }
  if (const int result = rtnl_route_delete(socket_.get(), route.get(), 0);
      result != -NLE_OBJ_NOTFOUND) {
    RETURN_IF_ERROR(NetlinkStatus(result, "cannot withdraw " + vip.ToString()));
  }
  announced_.erase(vip);
  return OkStatus();
}

}  // namespace beaver::slb
