// Which of a group's packets each of its limits covers.
#pragma once

#include <map>

#include "common/address.h"
#include "ratelimit/meters.h"
#include "slb/tables/tables.h"

namespace beaver::slb {

// The clock that the workers meter by.
inline ratelimit::Time LimiterTime(SlbTime now = SlbClock::now()) {
  return ratelimit::Time(now.time_since_epoch());
}

struct LimitRule {
  bool Covers(VipIndex packet_vip, uint8_t packet_protocol, uint16_t port) const {
    return (vip == VipIndex() || vip == packet_vip) &&
           (protocol == 0 || protocol == packet_protocol) && first_port <= port &&
           port <= last_port;
  }
  bool Exempts(const IpAddress& client) const {
    return std::ranges::any_of(exempt,
                               [&](const Prefix& subnet) { return subnet.Contains(client); });
  }

  uint8_t meter = 0;
  v1::LimitKind kind = v1::LIMIT_KIND_UNSPECIFIED;
  bool per_client = false;
  bool observe = false;
  VipIndex vip{};        // Zero for any.
  uint8_t protocol = 0;  // Likewise.
  uint16_t first_port = 0;
  uint16_t last_port = UINT16_MAX;
  std::vector<Prefix> exempt;
};

struct LimitRules {
  // `meters` has these limits.
  LimitRules(const std::vector<v1::Limit>& limits, const ratelimit::Meters& meters,
             const std::map<IpAddress, VipIndex>& vips);

  ratelimit::MeterMemory memory;
  // Those per client come first, so that what one client sends too much takes from no other.
  std::vector<LimitRule> rules;
  bool counts_connections = false;
};

}  // namespace beaver::slb
