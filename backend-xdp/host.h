#pragma once

#include <map>
#include <memory>

#include "backend-xdp/host_network.h"
#include "backend-xdp/interface_watch.h"
#include "backend-xdp/settings.h"

namespace beaver::backend {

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

 private:
  Host(Settings settings, Datapath& datapath)
      : settings_(std::move(settings)), datapath_(datapath) {}

  void CheckCoverage();
  void NoteLapse();

  const Settings settings_;
  Datapath& datapath_;
  std::unique_ptr<InterfaceWatch> watch_;
  std::unique_ptr<HostNetwork> network_;
  std::map<std::string, std::unique_ptr<Attachment>> attachments_;
  bool changed_ = false;
  KernelTime last_lapse_;
};

}  // namespace beaver::backend
