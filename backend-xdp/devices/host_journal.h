#pragma once

#include <map>
#include <set>

#include "backend-xdp/devices/links.h"
#include "common/address.h"
#include "common/files.h"

namespace beaver::backend {

// The changes to the host that show no sign of being Beaver's. They outlast an agent, so it keeps
// them on disk for the next one to undo.
struct HostJournal {
  struct NicSetting {
    auto operator<=>(const NicSetting&) const = default;

    std::string interface;
    std::string name;
  };

  // kNotFound if there is no such file.
  static StatusOr<HostJournal> Load(const Path& file);

  // Moves the entries of each interface that has a new name. Call it before any change or undoing,
  // and again after a change, to note the new entries' interfaces.
  void FollowRenames(const Links& links);

  // An empty journal removes the file. A failure costs a warning: traffic comes first.
  void Save(const Path& file) const;

  bool operator==(const HostJournal&) const = default;

  std::map<Path, std::string> old_sysctls;
  std::set<IpAddress> ipv6_vips;     // IPv4 ones have a label.
  std::set<std::string> interfaces;  // That have the programs.
  std::map<NicSetting, uint64_t> old_nic_settings;
  // By interface. The kernel gives its reason only while the interface has no program.
  std::map<std::string, std::string> why_generic;
  // Of the interfaces above. They hold only within one boot.
  std::map<std::string, int> indexes;
  std::string boot;
};

}  // namespace beaver::backend
