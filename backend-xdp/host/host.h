#pragma once

#include <memory>

#include "backend-xdp/config/settings.h"
#include "backend-xdp/devices/attachments.h"
#include "backend-xdp/devices/nic_tuning.h"
#include "backend-xdp/host/host_network.h"
#include "backend-xdp/host/interface_watch.h"

namespace beaver::backend {

// Undoes what any agent with these settings did to the host.
Status DetachHost(const Settings& settings);

// Keeps this machine set up for its group: programs attached and configured, VIPs and routes in
// place. It also knows when a packet could last have passed with no stamp to trust.
class Host {
 public:
  // Changes nothing, so an earlier agent's programs work on until Apply.
  static StatusOr<std::unique_ptr<Host>> Open(const Settings& settings, Datapath& datapath,
                                              std::unique_ptr<InterfaceWatch> watch);

  Status Apply(const HostPlan& plan);
  void Withdraw();

  // Readable when TakeChange has something to look at.
  int fd() const { return watch_->fd(); }
  // Returns whether the network has changed since the last call, so that Apply is due. Call it a
  // few times a second too, as some changes make no event.
  bool TakeChange();

  // Up to now. There always is one: the time before the programs were attached.
  SeenBypass LastBypass();

  std::string XdpModes() const { return attachments_.XdpModes(); }
  std::string Problem() const;
  uint32_t mtu() const { return watch_->stack().mtu; }
  void Examine(Findings& findings) const;

 private:
  Host(Settings settings, Datapath& datapath, std::unique_ptr<InterfaceWatch> watch,
       HostNetwork network, Netlink<nl_sock> socket);

  Status Change(const HostPlan& plan);
  Status SetUpNetwork(const HostPlan& plan);
  void TuneNics(const HostPlan& plan);
  Status DescribeDevices();
  bool ShowsTags(int device) const;
  void SaveJournal();

  void CheckCoverage();
  void NoteLapse(beaver_bypass kind);

  const Settings settings_;
  Datapath& datapath_;
  std::unique_ptr<InterfaceWatch> watch_;
  HostNetwork network_;
  HostJournal journal_;
  HostJournal saved_;
  Attachments attachments_;
  NicTuning tuning_;
  std::map<std::string, NicTuning::State> nics_;
  bool changed_ = false;
  bool disturbed_ = false;  // A rule, route, VIP or sysctl of ours may be missing.
  SteadyClock::time_point next_sysctl_check_;
  SeenBypass last_lapse_{};
};

}  // namespace beaver::backend
