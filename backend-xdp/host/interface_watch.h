#pragma once

#include <memory>

#include "backend-xdp/devices/device_stack.h"
#include "common/unique_fd.h"

namespace beaver::backend {

// Follows the host's interfaces, to tell whether a packet could pass where the programs do not see
// it. It judges each event, so that a change that is undone before the next Poll still shows.
class InterfaceWatch {
 public:
  struct Changes {
    bool any = false;        // A link, address, rule, egress filter or route of ours has changed.
    bool links = false;      // A link or an address has.
    bool removed = false;    // A rule, route or VIP that may be ours has been deleted.
    bool unwatched = false;  // An unwatched interface has been up at some time.
    bool moved = false;      // The programs were needed on other devices, or XDP was changed.
    std::set<int> egress;    // The devices whose egress filters have changed.
  };

  static StatusOr<std::unique_ptr<InterfaceWatch>> Open(DeviceChoice choice);

  int fd() const { return events_.get(); }  // Readable when Poll has changes.
  Changes Poll();                           // Since the last call.

  // The backend's own, which shows the device that its traffic is meant for.
  Status SetAddress(const IpAddress& address);

  int home() const { return home_; }  // The device with that address, or zero.
  const Links& links() const { return links_; }
  const DeviceStack& stack() const { return stack_; }

 private:
  InterfaceWatch() = default;

  Status Scan();
  void Judge(const nlmsghdr& event, Changes& changes);
  void JudgeLink(const nlmsghdr& event, Changes& changes);

  DeviceChoice choice_;
  Netlink<nl_sock> requests_;
  UniqueFd events_;
  IpAddress address_;
  int home_ = 0;
  bool stale_ = false;
  Links links_;
  DeviceStack stack_;
};

}  // namespace beaver::backend
