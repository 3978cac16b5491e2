#pragma once

#include <set>

#include "common/netlink.h"
#include "common/unique_fd.h"

namespace beaver::slb {

// Keeps one route for each announced VIP in a kernel table, from which BIRD learns them.
//
// The routes lead to a tun device that carries no traffic and lives only as long as this object's
// descriptor. So even if the SLB is killed, the kernel withdraws them at once.
class Announcer {
 public:
  static StatusOr<std::unique_ptr<Announcer>> Open(uint32_t table);

  // Changes only what differs. After an error, call it again later.
  Status Announce(const std::set<IpAddress>& vips);

  const std::set<IpAddress>& announced() const { return announced_; }

 private:
  explicit Announcer(uint32_t table) : table_(table) {}
  Status CreateDevice();
  Status Change(const IpAddress& vip, bool add);

  uint32_t table_;
  Netlink<nl_sock> socket_;
  UniqueFd device_;
  int index_ = 0;
  std::set<IpAddress> announced_;
};

}  // namespace beaver::slb
