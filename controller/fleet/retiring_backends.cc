#include "controller/fleet/retiring_backends.h"

#include <set>

#include "common/model/services_file.h"

namespace beaver::controller {
namespace {

bool PortsAreTaken(const v1::PortRange& ports, const v1::Group& group) {
  const auto overlaps = [&](uint32_t first, uint32_t last) {
    return first <= ports.last() && ports.first() <= last;
  };
  return std::ranges::any_of(group.backends(),
                             [&](const v1::Backend& other) {
                               return overlaps(other.outbound_ports().first(),
                                               other.outbound_ports().last());
                             }) ||
         std::ranges::any_of(group.services(), [&](const v1::Service& service) {
           return overlaps(service.port(), std::max(service.port(), service.last_port()));
         });
}

}  // namespace

void RetiringBackends::Update(std::vector<RetiringBackend> alive, const v1::Services& services) {
  for (RetiringBackend& retiree : alive)
    retiring_.emplace(retiree.backend.name(), std::move(retiree));
  std::map<std::string, const v1::Group*> groups;
  std::set<std::string> addresses;
  size_t backends = 0;
  delays_.clear();
  for (const v1::Group& group : services.groups()) {
    groups[group.name()] = &group;
    delays_[group.name()] =
        group.has_removal_delay_ns() ? Nanos(group.removal_delay_ns()) : kDefaultRemovalDelay;
    backends += group.backends_size();
    for (const v1::Service& service : group.services()) addresses.insert(service.vip());
    for (const v1::Backend& backend : group.backends()) {
      addresses.insert(backend.address());
      retiring_.erase(backend.name());
    }
  }
  std::erase_if(retiring_, [&](const auto& entry) {
    const RetiringBackend& retiree = entry.second;
    return !groups.contains(retiree.group) || delays_[retiree.group] == 0ns ||
           addresses.contains(retiree.backend.address()) || ++backends > kMaxBackends;
  });
  for (auto& [name, retiree] : retiring_) {
    retiree.backend.set_weight(0);
    if (retiree.backend.has_outbound_ports() &&
        PortsAreTaken(retiree.backend.outbound_ports(), *groups[retiree.group])) {
      retiree.backend.clear_outbound_ports();
    }
  }
}

std::vector<RetiringBackends::RetiringBackend> RetiringBackends::Expire(
    ControllerTime now, const std::function<bool(const RetiringBackend&)>& fallen) {
  std::vector<RetiringBackend> gone;
  for (auto& [name, retiree] : retiring_) {
    if (!retiree.until) retiree.until = now + delays_[retiree.group];
    if (now >= *retiree.until || fallen(retiree)) gone.push_back(retiree);
  }
  for (const RetiringBackend& retiree : gone) retiring_.erase(retiree.backend.name());
  return gone;
}

ControllerTime RetiringBackends::NextExpiry() const {
  ControllerTime next = ControllerTime::max();
  for (const auto& [name, retiree] : retiring_) next = std::min(next, retiree.until.value_or(next));
  return next;
}

std::vector<v1::Backend> RetiringBackends::Of(const std::string& group) const {
  std::vector<v1::Backend> backends;
  for (const auto& [name, retiree] : retiring_) {
    if (retiree.group == group) backends.push_back(retiree.backend);
  }
  return backends;
}

}  // namespace beaver::controller
