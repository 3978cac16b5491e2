#include "slb/tables/pool_plan.h"

#include <absl/strings/numbers.h>

#include "common/model/names.h"
#include "common/model/service_backends.h"

namespace beaver::slb {
namespace {

// `old` is the same backend under the previous assignment, if any.
PoolPlan::Place ReadPlace(const v1::BackendPlan& entry, const PoolPlan::Place* old, bool backup) {
  PoolPlan::Place place{entry.backend().name(), entry.backend().weight()};
  place.quic_id = entry.backend().quic_id();
  if (entry.pool() != v1::POOL_STATE_UNSPECIFIED) {
    place.pooled = entry.pool() != v1::POOL_STATE_OUT;
    place.keeps_connections = entry.keeps_connections();
    place.last_resort = entry.last_resort();
    place.percent = 100 - std::min(entry.held_back_percent(), 99U);
  } else {
    place.keeps_connections = old != nullptr && old->keeps_connections;
    place.last_resort = old != nullptr && old->last_resort;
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
                    const std::set<IpAddress>& unreachable, SharedMaglevTables& tables) {
  std::vector<MaglevBackend> backends;
  for (auto& [address, place] : places_) {
    place.target = target_of(address);
    place.reachable = !unreachable.contains(address);
    backends.push_back(
        {place.name, place.weight, place.target, place.reachable ? place.percent : 0});
  }
  if (backends.size() == 1) {
    hashing_ = {};
  } else {
    hashing_.Update(backends, earlier_, tables);
  }
  earlier_.Clear();
}

bool PoolPlan::IsDown() const {
  return std::ranges::none_of(places_, [](const auto& entry) {
    return entry.second.weight > 0 && entry.second.reachable && !entry.second.last_resort;
  });
}

// If none can be reached, the fault may be in the way back, and all serve on.
Pool PoolPlan::Build() const {
  const bool any_reachable = std::ranges::any_of(
      places_, [](const auto& entry) { return entry.second.weight > 0 && entry.second.reachable; });
  Pool pool{.maglev = hashing_.table(), .history = hashing_.history(), .first_target = SIZE_MAX};
  for (const auto& [address, place] : places_) {
    pool.first_target = std::min(pool.first_target, static_cast<size_t>(place.target));
  }
  for (const auto& [address, place] : places_) {
    if (!place.pooled && !place.keeps_connections) continue;
    const size_t at = static_cast<size_t>(place.target) - pool.first_target;
    pool.shares.resize(std::max(pool.shares.size(), at + 1));
    pool.shares[at] = place.weight > 0 ? Pool::Share::kOldAndNew : Pool::Share::kOld;
    if (!place.pooled || (any_reachable && !place.reachable))
      pool.shares[at] = Pool::Share::kConnections;
    if (!pool.maglev && place.weight > 0) pool.only = place.target;
  }
  AddQuicIds(pool);
  return pool;
}

void PoolPlan::AddQuicIds(Pool& pool) const {
  for (const auto& [address, place] : places_) {
    uint64_t id = 0;
    if (place.quic_id.size() > 2 * sizeof id || !absl::SimpleHexAtoi(place.quic_id, &id)) continue;
    pool.quic_ids.emplace_back(id, place.target);
    pool.quic_id_size = place.quic_id.size() / 2;
  }
  std::ranges::sort(pool.quic_ids);
}

void PoolPlan::SpellOut(Entries& entries) const {
  for (v1::BackendPlan& entry : entries) {
    if (entry.pool() != v1::POOL_STATE_UNSPECIFIED) continue;
    const Place& place = places_.at(*IpAddress::Parse(entry.backend().address()));
    entry.set_pool(place.pooled ? v1::POOL_STATE_SERVING : v1::POOL_STATE_OUT);
    entry.mutable_backend()->set_weight(place.weight);
    entry.set_keeps_connections(place.keeps_connections);
    entry.set_last_resort(place.last_resort);
  }
}

}  // namespace beaver::slb
