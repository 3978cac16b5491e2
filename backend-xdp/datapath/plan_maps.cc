#include "backend-xdp/datapath/plan_maps.h"

#include <netinet/in.h>

#include <set>

#include "beaver.skel.h"

namespace beaver::backend {

Status PlanMaps::Set(const HostPlan& plan, beaver_bpf& bpf) {
  NumberVips(plan.vips);
  for (const ServicePlan& service : plan.services) WantService(plan, service);
  for (const IpAddress& vip : plan.vips) hosts_.Want(ToBpf(vip), BEAVER_HOST_VIP);
  hosts_.Want(ToBpf(plan.address), BEAVER_HOST_PEER);
  for (const IpAddress& peer : plan.member_peers) hosts_.Want(ToBpf(peer), BEAVER_HOST_PEER);
  for (const IpAddress& slb : plan.slbs) hosts_.Want(ToBpf(slb), BEAVER_HOST_SLB);

  // Replies can be translated before the first request is.
  Status status = targets_.Sync(bpf.maps.targets);
  bpf.bss->settings.translates = targets_.empty() ? 0 : 1;
  bpf.bss->settings.has_udp = std::ranges::any_of(plan.services,
                                                  [](const ServicePlan& service) {
                                                    return service.key.protocol == v1::PROTOCOL_UDP;
                                                  })
                                  ? 1
                                  : 0;
  status.Update(ranges_.Sync(bpf.maps.service_ranges));
  bpf.bss->settings.has_ranges = ranges_.empty() ? 0 : 1;
  status.Update(services_.Sync(bpf.maps.services));
  status.Update(hosts_.Sync(bpf.maps.hosts));
  return status;
}

void PlanMaps::NumberVips(const std::vector<IpAddress>& vips) {
  const std::set<IpAddress> wanted(vips.begin(), vips.end());
  std::erase_if(vip_numbers_, [&](const auto& entry) { return !wanted.contains(entry.first); });
  std::set<uint16_t> taken;
  for (const auto& [vip, number] : vip_numbers_) taken.insert(number);
  uint16_t next = 0;
  for (const IpAddress& vip : vips) {
    if (vip_numbers_.contains(vip)) continue;
    while (taken.contains(next)) ++next;
    vip_numbers_[vip] = next++;
  }
}

void PlanMaps::WantService(const HostPlan& plan, const ServicePlan& service) {
  const ServiceKey& key = service.key;
  const auto [number, is_new] = service_numbers_.emplace(key, numbered_services_.size());
  if (is_new) numbered_services_.push_back(key);
  const beaver_service value{number->second, vip_numbers_.at(key.vip), htons(service.target_port)};
  const auto protocol = static_cast<uint16_t>(key.protocol);
  const beaver_endpoint endpoint{ToBpf(key.vip), htons(key.port), protocol};
  if (key.last_port == 0) services_.Want(endpoint, value);
  if (service.target_port != 0) {
    targets_.Want({ToBpf(plan.TargetAddress(key.vip)), value.target_port, protocol}, endpoint);
  }
  // Each block is as large as its alignment, and what is left of the range, allow.
  for (uint32_t port = key.port; key.last_port != 0 && port <= key.last_port;) {
    const int bits =
        std::min<int>(std::countr_zero(port), std::bit_width(key.last_port - port + 1) - 1);
    ranges_.Want({BEAVER_PORT_BLOCK_BITS - static_cast<uint32_t>(bits), ToBpf(key.vip), protocol,
                  htons(port)},
                 value);
    port += 1U << bits;
  }
}

}  // namespace beaver::backend
