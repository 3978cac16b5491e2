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

void Leavers::Update(std::vector<Leaver> alive, const v1::Services& services) {
  for (Leaver& leaver : alive) leavers_.emplace(leaver.backend.name(), std::move(leaver));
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
      leavers_.erase(backend.name());
    }
  }
  std::erase_if(leavers_, [&](const auto& entry) {
    const Leaver& leaver = entry.second;
    return !groups.contains(leaver.group) || delays_[leaver.group] == 0ns ||
           addresses.contains(leaver.backend.address()) || ++backends > kMaxBackends;
  });
  for (auto& [name, leaver] : leavers_) {
    leaver.backend.set_weight(0);
    if (leaver.backend.has_outbound_ports() &&
        PortsAreTaken(leaver.backend.outbound_ports(), *groups[leaver.group])) {
      leaver.backend.clear_outbound_ports();
    }
  }
}

std::vector<Leavers::Leaver> Leavers::Expire(ControllerTime now,
                                             const std::function<bool(const Leaver&)>& fallen) {
  std::vector<Leaver> gone;
  for (auto& [name, leaver] : leavers_) {
    if (!leaver.until) leaver.until = now + delays_[leaver.group];
    if (now >= *leaver.until || fallen(leaver)) gone.push_back(leaver);
  }
  for (const Leaver& leaver : gone) leavers_.erase(leaver.backend.name());
  return gone;
}

ControllerTime Leavers::NextExpiry() const {
  ControllerTime next = ControllerTime::max();
  for (const auto& [name, leaver] : leavers_) next = std::min(next, leaver.until.value_or(next));
  return next;
}

std::vector<v1::Backend> Leavers::Of(const std::string& group) const {
  std::vector<v1::Backend> backends;
  for (const auto& [name, leaver] : leavers_) {
    if (leaver.group == group) backends.push_back(leaver.backend);
  }
  return backends;
}

}  // namespace beaver::controller
