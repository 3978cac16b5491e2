#include "slb/tables/limit_rules.h"

namespace beaver::slb {

LimitRules::LimitRules(const std::vector<v1::Limit>& limits, const ratelimit::Meters& meters,
                       const std::map<IpAddress, VipIndex>& vips)
    : memory(meters.memory()) {
  for (const v1::Limit& limit : limits) {
    LimitRule rule{.meter = static_cast<uint8_t>(meters.NumberOf(ratelimit::IdOf(limit))),
                   .kind = limit.kind(),
                   .per_client = limit.per_client(),
                   .observe = limit.observe(),
                   .protocol = static_cast<uint8_t>(limit.protocol())};
    if (!limit.vip().empty()) {
      const auto vip = vips.find(IpAddress::Parse(limit.vip()).value_or(IpAddress()));
      if (vip == vips.end()) continue;
      rule.vip = vip->second;
    }
    if (limit.has_ports()) {
      rule.first_port = limit.ports().first();
      rule.last_port = limit.ports().last();
    }
    for (const std::string& text : limit.exempt()) {
      if (const StatusOr<Prefix> subnet = Prefix::Parse(text); subnet.ok())
        rule.exempt.push_back(*subnet);
    }
    counts_connections = counts_connections || rule.kind == v1::LIMIT_KIND_CONNECTIONS;
    rules.push_back(std::move(rule));
  }
  std::ranges::stable_partition(rules, &LimitRule::per_client);
}

}  // namespace beaver::slb
