#pragma once

#include "backend-xdp/config/host_plan.h"
#include "backend-xdp/datapath/bpf_map.h"

struct beaver_bpf;

namespace beaver::backend {

// The BPF maps that hold a HostPlan's hosts, services and targets.
class PlanMaps {
 public:
  Status Set(const HostPlan& plan, beaver_bpf& bpf);

  const ServiceKey& service(uint32_t number) const { return numbered_services_.at(number); }

  // The current VIPs' places in `vip_traffic`.
  const std::map<IpAddress, uint16_t>& vip_numbers() const { return vip_numbers_; }

 private:
  void NumberVips(const std::vector<IpAddress>& vips);
  void WantService(const HostPlan& plan, const ServicePlan& service);

  MirroredMap<beaver_address, uint32_t> hosts_;
  MirroredMap<beaver_endpoint, beaver_service> services_;
  MirroredMap<beaver_port_block, beaver_service> ranges_;
  MirroredMap<beaver_endpoint, beaver_endpoint> targets_;
  // A service keeps its number for good, since counts under it may still be in the map.
  std::map<ServiceKey, uint32_t> service_numbers_;
  std::vector<ServiceKey> numbered_services_;
  std::map<IpAddress, uint16_t> vip_numbers_;
};

}  // namespace beaver::backend
