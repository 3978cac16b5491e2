#pragma once

#include <map>
#include <set>

#include "common/address.h"
#include "common/files.h"

namespace beaver::backend {

// The changes to the host that show no sign of being Beaver's. They outlast an agent, so it keeps
// them on disk for the next one to undo.
struct HostJournal {
  // Empty if there is no such file. A damaged one costs a warning.
  static HostJournal Load(const Path& file);

  // An empty journal removes the file. A failure costs a warning: traffic comes first.
  void Save(const Path& file) const;

  bool operator==(const HostJournal&) const = default;

  std::map<Path, std::string> old_sysctls;
  std::set<IpAddress> ipv6_vips;     // IPv4 ones have a label.
  std::set<std::string> interfaces;  // That have the programs.
};

}  // namespace beaver::backend
