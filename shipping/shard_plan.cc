#include "shipping/shard_plan.h"

#include <algorithm>

#include "common/model/site.h"

namespace beaver::shipping {

std::optional<ShardPlan> ShardPlan::From(const v1::GroupPlan& group, const std::string& backend) {
  ShardPlan plan{.group = group.name(),
                 .backend = backend,
                 .peer_group = group.pairing().peer_group(),
                 .site = group.site()};
  for (const v1::BackendPlan& entry : group.backends()) {
    const v1::Backend& shard = entry.backend();
    if (!HoldsShard(shard) || entry.retiring()) continue;
    plan.shards.push_back(shard.name());
    plan.partner_shards.push_back(shard.partner().name());
    if (shard.name() != backend) continue;
    plan.address = IpAddress::Parse(shard.address()).value_or(IpAddress());
    plan.partner = shard.partner().name();
    plan.partner_endpoint = Endpoint::Parse(shard.partner().endpoint()).value_or(Endpoint());
  }
  std::ranges::sort(plan.shards);
  std::ranges::sort(plan.partner_shards);
  if (!group.has_pairing() || plan.partner.empty()) return std::nullopt;
  return plan;
}

bool ShardPlan::operator==(const ShardPlan& other) const {
  const auto fields = [](const ShardPlan& plan) {
    return std::tie(plan.group, plan.backend, plan.address, plan.peer_group, plan.partner,
                    plan.partner_endpoint, plan.shards, plan.partner_shards);
  };
  return fields(*this) == fields(other) &&
         site.SerializeAsString() == other.site.SerializeAsString();
}

}  // namespace beaver::shipping
