#pragma once

#include <functional>
#include <set>
#include <span>

#include "slb/tables/pool_hashing.h"
#include "slb/tables/tables.h"

namespace beaver::slb {

// One pool of an assignment: its services, which flows each of its backends gets, and its hashing.
class PoolPlan {
 public:
  using Entries = google::protobuf::RepeatedPtrField<v1::BackendPlan>;

  struct Place {
    std::string name;
    uint32_t weight = 0;  // Zero unless it is serving.
    bool pooled = false;
    bool keeps_connections = false;  // Although it is not pooled.
    bool last_resort = false;
    uint32_t percent = 100;  // Of its share.
    std::string quic_id;
    bool reachable = true;
    TargetIndex target = TargetIndex::kNone;
  };

  // The group's own pool, and then its services'. Each goes on from the one in `old` that had its
  // first service.
  static StatusOr<std::vector<PoolPlan>> ReadAll(const v1::GroupPlan& group,
                                                 std::span<const PoolPlan> old);

  // Call it when the backends have their indexes, and again after `unreachable` has changed.
  void Hash(const std::function<TargetIndex(const IpAddress&)>& target_of,
            const std::set<IpAddress>& unreachable, SharedMaglevTables& tables);

  // Whether no backend is both healthy and reachable.
  bool IsDown() const;

  // All but what belongs to the group.
  Pool Build() const;

  // Fills in each state that the controller left to the SLB.
  void SpellOut(Entries& entries) const;

  const std::vector<std::pair<IpAddress, v1::Service>>& services() const { return services_; }
  const std::map<IpAddress, Place>& places() const { return places_; }

 private:
  // `plan` is a GroupPlan or a ServicePool.
  template <typename Plan>
  Status Read(const Plan& plan, const PoolPlan* old);

  void AddQuicIds(Pool& pool) const;

  std::vector<std::pair<IpAddress, v1::Service>> services_;
  std::map<IpAddress, Place> places_;
  PoolHashing::EarlierPools earlier_;  // Until Hash.
  PoolHashing hashing_;
};

}  // namespace beaver::slb
