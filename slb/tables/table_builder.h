#pragma once

#include <functional>
#include <map>

#include "slb/tables/index_pool.h"
#include "slb/tables/limit_rules.h"
#include "slb/tables/pool_plan.h"
#include "slb/tables/tables.h"

namespace beaver::slb {

// Turns assignments into Tables. It carries over what must last from one to the next: each
// backend's and VIP's index, each group's SidCell and meters, and each pool's hashing.
class TableBuilder {
 public:
  // The MAC address to send to for a backend, if it is known.
  using Resolver = std::function<std::optional<MacAddress>(const IpAddress& backend)>;

  struct Backend {
    std::string name;
    uint32_t weight = 0;  // The highest that it has for any service.
    bool member = false;
    bool pooled = false;  // It may have flows of any of the pools.
    v1::PortRange outbound_ports;
    TargetIndex target = TargetIndex::kNone;
    bool answers_probes = false;
  };

  struct Group {
    std::string name;
    std::map<IpAddress, VipIndex> vips;
    std::vector<IpAddress> outbound_vips;
    std::map<IpAddress, Backend> backends;
    std::shared_ptr<SidCell> cell = std::make_shared<SidCell>();
    std::vector<PoolPlan> pools;  // The group's own first.
    v1::FenceStage fence = v1::FENCE_STAGE_UNSPECIFIED;
    std::vector<v1::Limit> limits;
    std::shared_ptr<ratelimit::Meters> meters;  // Null if it has no limits.
  };

  explicit TableBuilder(Identity self, size_t workers = 1)
      : self_(std::move(self)), workers_(workers) {}

  // On an error, the previous assignment stays. Give each group's meters its limits before Build.
  Status Assign(const v1::Assignment& assignment);

  // These backends get no new flows, as long as their pool has another. It outlasts Assign.
  void SetUnreachable(std::set<IpAddress> backends);
  const std::set<IpAddress>& unreachable() const { return unreachable_; }

  // The latest assignment, with the pool spelt out wherever the controller left it to the SLB.
  v1::Assignment SpellOut(v1::Assignment assignment) const;

  std::unique_ptr<const Tables> Build(const Resolver& resolve) const;

  // The backends that packets may go to.
  std::vector<IpAddress> Destinations() const;

  const std::map<GroupId, Group>& groups() const { return groups_; }
  std::shared_ptr<SidCell> cell(GroupId group) const { return groups_.at(group).cell; }

 private:
  StatusOr<Group> ReadGroup(const v1::GroupPlan& plan) const;
  void MoveIndexes(std::map<GroupId, Group>& next);
  void HashPools();
  static void AddServices(const Group& group, const PoolPlan& plan, const Pool& pool,
                          Tables& tables);
  void AddOtherPorts(const Group& group, const Pool& pool, Tables& tables) const;
  void AddBackends(GroupId id, const Group& group, const Resolver& resolve, Tables& tables) const;

  Identity self_;
  size_t workers_;
  uint16_t geneve_port_ = 0;
  std::map<GroupId, Group> groups_;
  std::set<IpAddress> unreachable_;
  SharedMaglevTables maglev_tables_;
  IndexPool<TargetIndex> targets_{static_cast<size_t>(TargetIndex::kGone) + 1};
  IndexPool<VipIndex> vips_{1};  // Zero marks a VIP that has none yet.
};

}  // namespace beaver::slb
