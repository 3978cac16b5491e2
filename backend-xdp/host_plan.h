#pragma once

#include <optional>
#include <vector>

#include "beaver/v1/membership.pb.h"
#include "common/address.h"
#include "proto/ids.h"

namespace beaver::backend {

struct ServiceKey {
  auto operator<=>(const ServiceKey&) const = default;

  IpAddress vip;
  v1::Protocol protocol = v1::PROTOCOL_UNSPECIFIED;
  uint16_t port = 0;
};

struct IgnoreRule {
  v1::Protocol protocol = v1::PROTOCOL_UNSPECIFIED;
  uint16_t port = 0;
  uint16_t remote_port = 0;
  Prefix from;
};

// An assignment as one backend sees it, checked and parsed.
struct HostPlan {
  // Empty if the assignment puts the backend in no group.
  static StatusOr<std::optional<HostPlan>> From(const v1::Assignment& assignment,
                                                const std::string& name,
                                                const Endpoint& controller);

  GroupId group;
  Generation generation;
  SnapshotId reserved;
  uint16_t geneve_port = 0;
  Endpoint controller;
  IpAddress address;
  std::vector<ServiceKey> services;
  std::vector<IpAddress> vips;
  std::vector<IpAddress> slbs;
  std::vector<IpAddress> peers;  // The other configured backends.
  std::vector<IpAddress> member_peers;
  std::vector<IgnoreRule> ignore;
  std::string group_name;
  std::optional<Endpoint> echo;
};

}  // namespace beaver::backend
