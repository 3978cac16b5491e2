#pragma once

#include <functional>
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
    TargetIndex target = TargetIndex::kNone;
  };

  // The group's own pool, and then its services'. Each goes on from the one in `old` that had its
  // first service.
  static StatusOr<std::vector<PoolPlan>> ReadAll(const v1::GroupPlan& group,
                                                 std::span<const PoolPlan> old);

  // Call it once, when the backends have their indexes.
  void Hash(const std::function<TargetIndex(const IpAddress&)>& target_of,
            SharedMaglevTables& tables);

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

  std::vector<std::pair<IpAddress, v1::Service>> services_;
  std::map<IpAddress, Place> places_;
  PoolHashing::EarlierPools earlier_;  // Until Hash.
  PoolHashing hashing_;
};

}  // namespace beaver::slb
