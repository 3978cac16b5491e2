#pragma once

#include <optional>
#include <vector>

#include "backend-xdp/health/health_probe.h"
#include "backend-xdp/protocol/cut_machine.h"
#include "beaver/v1/membership.pb.h"
#include "common/address.h"
#include "common/clock.h"
#include "proto/wire/geneve.h"
#include "proto/wire/ids.h"

namespace beaver::backend {

struct ServiceKey {
  auto operator<=>(const ServiceKey&) const = default;

  IpAddress vip;
  v1::Protocol protocol = v1::PROTOCOL_UNSPECIFIED;
  uint16_t port = 0;
  uint16_t last_port = 0;  // Of a range.
};

struct ServicePlan {
  // On the VIP, or as its target.
  bool HasPort(uint16_t port) const {
    return (port >= key.port && port <= std::max(key.port, key.last_port)) || port == target_port;
  }

  ServiceKey key;
  uint16_t target_port = 0;
};

// Empty for a backend that has no outbound ports.
struct OutboundPlan {
  std::vector<IpAddress> vips;
  std::vector<Prefix> to;
  v1::PortRange ports;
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

  // Notes those that are given by address. Their packets are no bypass either.
  void AddControllers(const std::vector<HostPort>& listed);
  std::vector<Endpoint> Controllers() const;

  GroupParams Params() const {
    return {group, group_name, generation, reserved, controller, takes_steps, ships_log};
  }
  uint32_t WrapSize() const { return address.is_v4() ? BEAVER_WRAP_SIZE : BEAVER_WRAP_SIZE_IPV6; }

  // Where a service with a target_port listens.
  const IpAddress& TargetAddress(const IpAddress& vip) const {
    return vip.is_v4() == address.is_v4() ? address : vip;
  }

  GroupId group;
  Generation generation;
  SnapshotId reserved;
  uint16_t geneve_port = 0;
  Endpoint controller;
  std::vector<Endpoint> other_controllers;
  IpAddress address;
  std::vector<ServicePlan> services;
  std::vector<IpAddress> vips;  // In order.
  std::vector<IpAddress> slbs;
  std::vector<IpAddress> peers;  // The other configured backends.
  std::vector<IpAddress> member_peers;
  std::vector<IgnoreRule> ignore;
  std::string group_name;
  std::optional<Endpoint> echo;
  OutboundPlan outbound;
  std::vector<HealthProbe> probes;
  Nanos heartbeat_interval{};
  bool takes_steps = false;
  v1::FenceStage fence = v1::FENCE_STAGE_UNSPECIFIED;
  v1::SiteStage site = v1::SITE_STAGE_UNSPECIFIED;
  bool ships_log = false;
  Endpoint partner;  // Its port is zero if there is none.
};

}  // namespace beaver::backend
