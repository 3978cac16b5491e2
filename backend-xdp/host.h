#pragma once

#include <map>
#include <memory>

#include "backend-xdp/host_network.h"
#include "backend-xdp/interface_watch.h"
#include "backend-xdp/settings.h"
#include "proto/findings.h"

namespace beaver::backend {

// Undoes what any agent with these settings did to the host.
Status DetachHost(const Settings& settings);

// Keeps this machine set up for its group: programs attached and configured, VIPs and routes in
// place. It also knows when a packet could last have arrived with no stamp to trust.
class Host {
 public:
  // Checks what it can and changes nothing, so an earlier agent's programs work on until Apply.
  static StatusOr<std::unique_ptr<Host>> Open(const Settings& settings, Datapath& datapath);

  Status Apply(const HostPlan& plan);
  void Withdraw();

  // Readable when Poll has something to look at.
  int fd() const { return watch_->fd(); }
  // Returns whether the network has changed since the last call, so that Apply is due.
  bool Poll();

  // Up to now. There always is one: the time before the programs were attached.
  SeenBypass LastBypass();

  std::string XdpModes() const;
  std::string Problem() const;
  uint32_t mtu() const { return watch_->smallest_mtu(); }
  void Examine(Findings& findings) const;

 private:
  Host(Settings settings, Datapath& datapath, HostNetwork network);
  Status Change(const HostPlan& plan);

  void CheckCoverage();
  void NoteLapse();

  const Settings settings_;
  Datapath& datapath_;
  std::unique_ptr<InterfaceWatch> watch_;
  HostNetwork network_;
  HostJournal journal_;
  std::map<std::string, Attachment> attachments_;
  bool changed_ = false;
  KernelTime last_lapse_;
};

}  // namespace beaver::backend
