#include "slb/tables/pool_plan.h"

#include "common/model/names.h"
#include "common/model/service_backends.h"

namespace beaver::slb {
namespace {

// `old` is the same backend under the previous assignment, if any.
PoolPlan::Place ReadPlace(const v1::BackendPlan& entry, const PoolPlan::Place* old, bool backup) {
  PoolPlan::Place place{entry.backend().name(), entry.backend().weight()};
  if (entry.pool() != v1::POOL_STATE_UNSPECIFIED) {
    place.pooled = entry.pool() != v1::POOL_STATE_OUT;
  } else {
    const bool kept = entry.presence() == v1::PRESENCE_UNKNOWN && old != nullptr && old->pooled;
    place.pooled = entry.presence() == v1::PRESENCE_MEMBER || kept;
    if (backup && (old == nullptr || old->weight == 0)) place.weight = 0;
  }
  if (!place.pooled) place.weight = 0;
  return place;
}

}  // namespace

template <typename Plan>
Status PoolPlan::Read(const Plan& plan, const PoolPlan* old) {
  constexpr bool kGroupsOwn = std::is_same_v<Plan, v1::GroupPlan>;
  for (const v1::Service& service : plan.services()) {
    // A controller that does not know of named backends passes them on unread.
    if (kGroupsOwn && NamesBackends(service)) continue;
    ASSIGN_OR_RETURN(const IpAddress vip, IpAddress::Parse(service.vip()));
    services_.emplace_back(vip, service);
  }
  for (const v1::BackendPlan& entry : plan.backends()) {
    ASSIGN_OR_RETURN(const IpAddress address, IpAddress::Parse(entry.backend().address()));
    const bool known = old != nullptr && old->places_.contains(address);
    const bool backup =
        !services_.empty() && IsBackupOf(services_.front().second, entry.backend().name());
    places_[address] = ReadPlace(entry, known ? &old->places_.at(address) : nullptr, backup);
  }
  earlier_ = plan.earlier_pools();
  if (old != nullptr) hashing_ = old->hashing_;
  return OkStatus();
}

StatusOr<std::vector<PoolPlan>> PoolPlan::ReadAll(const v1::GroupPlan& group,
                                                  std::span<const PoolPlan> old) {
  std::vector<PoolPlan> pools(1);
  RETURN_IF_ERROR(pools.front().Read(group, old.empty() ? nullptr : &old.front()));
  if (group.service_pools().empty()) return pools;
  std::map<std::string, const PoolPlan*> by_service;
  for (const PoolPlan& pool : old) {
    for (const auto& [vip, service] : pool.services_) by_service[ServiceName(service)] = &pool;
  }
  for (const v1::ServicePool& plan : group.service_pools()) {
    if (plan.services().empty())
      return Invalid("a pool of {} has no service", Quoted(group.name()));
    RETURN_IF_ERROR(pools.emplace_back().Read(plan, by_service[ServiceName(plan.services(0))]));
  }
  return pools;
}

void PoolPlan::Hash(const std::function<TargetIndex(const IpAddress&)>& target_of,
                    SharedMaglevTables& tables) {
  std::vector<MaglevBackend> backends;
  for (auto& [address, place] : places_) {
    place.target = target_of(address);
    backends.push_back({place.name, place.weight, place.target});
  }
  if (backends.size() == 1) {
    hashing_ = {};
  } else {
    hashing_.Update(backends, earlier_, tables);
  }
  earlier_.Clear();
}

Pool PoolPlan::Build() const {
  Pool pool{.maglev = hashing_.table(), .history = hashing_.history(), .first_target = SIZE_MAX};
  for (const auto& [address, place] : places_) {
    pool.first_target = std::min(pool.first_target, static_cast<size_t>(place.target));
  }
  for (const auto& [address, place] : places_) {
    if (!place.pooled) continue;
    const size_t at = static_cast<size_t>(place.target) - pool.first_target;
    pool.shares.resize(std::max(pool.shares.size(), at + 1));
    pool.shares[at] = place.weight > 0 ? Pool::Share::kOldAndNew : Pool::Share::kOld;
    if (!pool.maglev && place.weight > 0) pool.only = place.target;
  }
  return pool;
}

void PoolPlan::SpellOut(Entries& entries) const {
  for (v1::BackendPlan& entry : entries) {
    if (entry.pool() != v1::POOL_STATE_UNSPECIFIED) continue;
    const Place& place = places_.at(*IpAddress::Parse(entry.backend().address()));
    entry.set_pool(place.pooled ? v1::POOL_STATE_SERVING : v1::POOL_STATE_OUT);
    entry.mutable_backend()->set_weight(place.weight);
  }
}

}  // namespace beaver::slb
