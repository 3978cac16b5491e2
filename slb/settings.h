// The SLB's own file. docs/configuration.md describes it.
#pragma once

#include "common/member/member_settings.h"
#include "slb/control/neighbors.h"
#include "slb/dataplane/port.h"
#include "slb/dataplane/worker.h"

namespace beaver::slb {

inline constexpr uint16_t kSmallestMtu = 624;  // IPv4's 576 bytes, wrapped.
inline constexpr uint16_t kLargestMtu = 9600;

struct AnnounceSettings {
  uint32_t table = 7422;
  Nanos linger = 2s;  // How long to go on forwarding once the VIPs are withdrawn.
};

struct Settings {
  static StatusOr<Settings> Read(const Path& path);

  MemberSettings member;
  std::vector<Subnet> subnets;
  std::optional<AnnounceSettings> announce;
  PortOptions port;
  ForwarderOptions forwarder;
  IdleMode idle = IdleMode::kSpin;
  std::vector<std::string> eal;
};

}  // namespace beaver::slb
