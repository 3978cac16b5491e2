#pragma once

#include <optional>
#include <string>
#include <vector>

#include "beaver/v1/membership.pb.h"
#include "common/address.h"

namespace beaver::shipping {

// One backend's place in a paired group.
struct ShardPlan {
  // Nothing unless the group is paired and the backend has a partner.
  static std::optional<ShardPlan> From(const v1::GroupPlan& group, const std::string& backend);

  bool operator==(const ShardPlan& other) const;

  std::string group;
  std::string backend;
  IpAddress address;
  std::string peer_group;
  std::string partner;
  Endpoint partner_endpoint;
  // The backends that hold a shard, at this site and at the other, each in order.
  std::vector<std::string> shards;
  std::vector<std::string> partner_shards;
  v1::SiteState site;
};

}  // namespace beaver::shipping
