#include "backend-xdp/devices/nic_tuning.h"

#include <linux/ethtool.h>
#include <spdlog/spdlog.h>

namespace beaver::backend {
namespace {

// The journal has these names, and features under the kernel's own.
constexpr const char* kUdp4Hash = "udp4";
constexpr const char* kUdp6Hash = "udp6";

bool IsHash(const std::string& name) { return name == kUdp4Hash || name == kUdp6Hash; }

uint32_t FlowType(const std::string& name) { return name == kUdp4Hash ? UDP_V4_FLOW : UDP_V6_FLOW; }

uint64_t WithPorts(uint64_t fields) {
  return fields | RXH_IP_SRC | RXH_IP_DST | RXH_L4_B_0_1 | RXH_L4_B_2_3;
}

uint64_t Off(uint64_t /*present*/) { return 0; }

}  // namespace

std::map<std::string, NicTuning::State> NicTuning::Apply(const std::map<std::string, Needs>& nics) {
  wanted_.clear();
  poor_hashes_.clear();
  std::map<std::string, State> states;
  for (const auto& [name, needs] : nics) {
    const Setting hash{name, needs.ipv6 ? kUdp6Hash : kUdp4Hash};
    if (Nic(name, kernel_).ReceiveQueues() > 1 && Read(hash).ok() && !Want(hash, WithPorts))
      poor_hashes_.insert(hash);
    states[name] = {!Want({name, "rx-checksum"}, Off),
                    !(needs.visible_tags && Want({name, "rx-vlan-hw-parse"}, Off))};
  }
  std::erase_if(journal_.old_nic_settings, [&](const auto& old) {
    if (may_change_ && wanted_.contains(old.first)) return false;
    Write(old.first, old.second).IgnoreError();  // The NIC may have gone.
    return true;
  });
  return states;
}

// Returns whether the setting is now as wanted.
bool NicTuning::Want(const Setting& setting, const std::function<uint64_t(uint64_t)>& wanted_for) {
  wanted_.insert(setting);
  const StatusOr<uint64_t> present = Read(setting);
  if (!present.ok()) return false;
  const uint64_t wanted = wanted_for(*present);
  if (*present == wanted) return may_change_ || !journal_.old_nic_settings.contains(setting);
  if (!may_change_ || refused_.contains(setting)) return false;
  journal_.old_nic_settings.emplace(setting, *present);
  save_();
  if (Write(setting, wanted).ok() && Read(setting).value_or(*present) == wanted) {
    spdlog::info(IsHash(setting.name)
                     ? fmt::format("{} now hashes UDP ports", setting.interface)
                     : fmt::format("turned {} off on {}", setting.name, setting.interface));
    return true;
  }
  refused_.insert(setting);
  journal_.old_nic_settings.erase(setting);
  return false;
}

StatusOr<uint64_t> NicTuning::Read(const Setting& setting) {
  Nic nic(setting.interface, kernel_);
  if (IsHash(setting.name)) return nic.HashFields(FlowType(setting.name));
  return nic.Feature(setting.name);
}

Status NicTuning::Write(const Setting& setting, uint64_t value) {
  Nic nic(setting.interface, kernel_);
  return IsHash(setting.name) ? nic.SetHashFields(FlowType(setting.name), value)
                              : nic.SetFeature(setting.name, value != 0);
}

void NicTuning::Examine(Findings& findings) const {
  for (const auto& [interface, name] : poor_hashes_) {
    AddFinding(findings, v1::SEVERITY_ADVICE, "nic",
               fmt::format("{} does not hash UDP ports, so all that an SLB sends lands on one CPU",
                           interface),
               may_change_ ? fmt::format("its driver refuses to; spread the load with "
                                         "/sys/class/net/{}/queues/rx-*/rps_cpus",
                                         interface)
                           : fmt::format("ethtool -N {} rx-flow-hash {} sdfn", interface, name));
  }
}

}  // namespace beaver::backend
