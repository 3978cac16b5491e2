#pragma once

#include "backend-xdp/datapath/datapath.h"
#include "backend-xdp/devices/device_stack.h"
#include "backend-xdp/devices/egress_hook.h"
#include "backend-xdp/devices/host_journal.h"
#include "backend-xdp/devices/xdp_hook.h"
#include "common/model/findings.h"

namespace beaver::backend {

// The programs on all of a host's devices.
class Attachments {
 public:
  // An earlier agent's XDP program, if there is one. An error if a device of the stack cannot have
  // Beaver's.
  static StatusOr<UniqueFd> FindPredecessor(const Links& links, const DeviceStack& stack);

  // Takes any agent's programs off every device.
  static Status RemoveAll();

  Attachments(Netlink<nl_sock> socket, Datapath& datapath, XdpMode mode, HostJournal& journal)
      : socket_(std::move(socket)), datapath_(datapath), mode_(mode), journal_(journal) {}

  // Puts the programs where the stack wants them, and takes them off all other devices.
  Status Apply(const DeviceStack& stack);
  void Forget();

  // These forget hooks: those that are not as they were, and the tc program on these devices. They
  // return whether there were any, so that Apply is due.
  bool DropDisturbed();
  bool DropEgress(const std::set<int>& devices);

  // Whether each packet of the stack meets the programs, ahead of any other.
  bool Cover(const DeviceStack& stack) const;

  bool IsNative(int device) const;
  std::string XdpModes() const;
  std::string Obstacle() const;
  void Examine(const Links& links, Findings& findings) const;

 private:
  Status AttachMissingXdp(Links links, const DeviceStack& stack);
  Status AttachXdp(const Link& link, const DeviceStack::XdpDevice& device);
  std::string WhyGeneric(const Link& link, const DeviceStack::XdpDevice& device) const;
  bool AreWhere(const DeviceStack& stack) const;

  Netlink<nl_sock> socket_;
  Datapath& datapath_;
  const XdpMode mode_;
  HostJournal& journal_;
  std::map<int, XdpHook> xdp_;
  std::map<int, EgressHook> egress_;
  std::map<int, uint32_t> splitting_;  // Devices whose drivers hide headers, and at which MTU.
  bool tidy_ = false;                  // No other device has a program.
};

}  // namespace beaver::backend
