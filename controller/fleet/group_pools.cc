#include "controller/fleet/group_pools.h"

#include <fmt/ranges.h>

#include "common/model/names.h"
#include "common/model/service_backends.h"

namespace beaver::controller {
namespace {

// Services with the same key share a pool.
std::string PoolKeyOf(const v1::Service& service) {
  if (!service.health().empty()) return ServiceName(service);
  return fmt::format("{} / {}",
                     fmt::join(std::set(service.backends().begin(), service.backends().end()), " "),
                     fmt::join(std::set(service.backup().begin(), service.backup().end()), " "));
}

// An agent that knows nothing of a service's checks runs the group's.
v1::Heartbeat ChecksFor(const v1::Service& service, const Member& backend,
                        const v1::Heartbeat& heartbeat) {
  v1::Heartbeat checks;
  if (service.health().empty() || !backend.knows_service_pools) {
    checks.set_undecided(heartbeat.undecided());
    checks.set_failure(heartbeat.failure());
  } else if (const auto own = heartbeat.services().find(ServiceName(service));
             own != heartbeat.services().end()) {
    checks = own->second;
  } else {
    checks.set_undecided(true);
  }
  return checks;
}

}  // namespace

// Each pool goes on from the one that had its first service.
void GroupPools::GroupServices(const v1::Group& config, const std::list<ServicePool>& old) {
  std::map<std::string, const Pool*> before;
  for (const ServicePool& entry : old) {
    for (const v1::Service& service : entry.services) before[ServiceName(service)] = &entry.pool;
  }
  std::map<std::string, ServicePool*> by_key;
  for (const v1::Service& service : config.services()) {
    if (!HasOwnPool(service)) continue;
    ServicePool*& entry = by_key[PoolKeyOf(service)];
    if (entry == nullptr) {
      const Pool* earlier = before[ServiceName(service)];
      entry = &services_.emplace_back(ServicePool{.pool = earlier != nullptr ? *earlier : own_});
    }
    entry->services.push_back(service);
  }
}

void GroupPools::SetConfig(const v1::Group& config, const std::vector<v1::Backend>& retiring) {
  GroupServices(config, std::exchange(services_, {}));
  own_.SetConfig(config, retiring);
  own_has_services_ = !std::ranges::all_of(config.services(), HasOwnPool);
  by_backend_.clear();
  for (ServicePool& entry : services_) {
    const v1::Service& service = entry.services.front();
    v1::Group part;
    *part.mutable_health() = config.health();
    part.set_slow_start_ns(config.slow_start_ns());
    for (const v1::Backend& backend : config.backends()) {
      if (IsBackendOf(service, backend.name())) *part.add_backends() = backend;
    }
    for (const v1::Backend& retiree : retiring) {
      if (entry.pool.Has(retiree.name())) *part.add_backends() = retiree;
    }
    entry.pool.SetConfig(part, {}, &service);
    entry.backends.assign(part.backends().begin(), part.backends().end());
    for (const v1::Backend& backend : entry.backends) by_backend_[backend.name()].push_back(&entry);
  }
}

void GroupPools::SetRoster(const Roster& roster) {
  own_.SetRoster(roster);
  for (ServicePool& entry : services_) entry.pool.SetRoster(roster);
}

const std::vector<GroupPools::ServicePool*>& GroupPools::PoolsOf(const std::string& backend) const {
  static const std::vector<ServicePool*> kNone;
  const auto found = by_backend_.find(backend);
  return found == by_backend_.end() ? kNone : found->second;
}

bool GroupPools::OnHeartbeat(const Member& backend, const v1::Heartbeat& heartbeat,
                             ControllerTime now) {
  own_.OnHeartbeat(backend.name, heartbeat, now);
  bool due = own_.NextPoll() <= now;
  for (ServicePool* entry : PoolsOf(backend.name)) {
    entry->pool.OnHeartbeat(backend.name, ChecksFor(entry->services.front(), backend, heartbeat),
                            now);
    due = due || entry->pool.NextPoll() <= now;
  }
  return due;
}

bool GroupPools::Poll(ControllerTime now) {
  bool changed = own_.Poll(now);
  for (ServicePool& entry : services_) changed = entry.pool.Poll(now) || changed;
  if (changed) ++revision_;
  return changed;
}

ControllerTime GroupPools::NextPoll() const {
  ControllerTime next = own_.NextPoll();
  for (const ServicePool& entry : services_) next = std::min(next, entry.pool.NextPoll());
  return next;
}

v1::PoolState GroupPools::StateOf(const std::string& name) const {
  if (PoolsOf(name).empty() && own_has_services_) return own_.StateOf(name);
  v1::PoolState best = own_has_services_ ? own_.StateOf(name) : v1::POOL_STATE_OUT;
  for (const ServicePool* entry : PoolsOf(name)) best = std::min(best, entry->pool.StateOf(name));
  return best;
}

bool GroupPools::KeepsConnections(const std::string& name) const {
  return own_.KeepsConnections(name) ||
         std::ranges::any_of(PoolsOf(name), [&](const ServicePool* entry) {
           return entry->pool.KeepsConnections(name);
         });
}

std::string GroupPools::HealthOf(const std::string& name) const {
  std::string health = own_.HealthOf(name);
  for (const ServicePool* entry : PoolsOf(name)) {
    if (health.empty() && !IsBackupOf(entry->services.front(), name))
      health = entry->pool.HealthOf(name);
  }
  return health;
}

void GroupPools::FillIn(v1::GroupPlan& plan, v1::Role reader) const {
  plan.set_pool_revision(revision_);
  if (reader == v1::ROLE_SLB && !services_.empty()) {
    auto& services = *plan.mutable_services();
    services.erase(std::remove_if(services.begin(), services.end(), HasOwnPool), services.end());
    std::map<std::string, const v1::BackendPlan*> entries;
    for (const v1::BackendPlan& entry : plan.backends()) entries[entry.backend().name()] = &entry;
    for (const ServicePool& entry : services_) {
      v1::ServicePool& own = *plan.add_service_pools();
      own.mutable_services()->Add(entry.services.begin(), entry.services.end());
      for (const v1::Backend& backend : entry.backends)
        *own.add_backends() = *entries.at(backend.name());
      entry.pool.FillIn(own, true);
    }
  }
  own_.FillIn(plan, reader == v1::ROLE_SLB);
}

void GroupPools::Describe(v1::MemberStatus& backend) const {
  own_.Describe(backend);
  backend.set_pool(StateOf(backend.name()));
  if (own_has_services_) backend.set_held_back_percent(own_.HeldBackPercent(backend.name()));
  for (const ServicePool* entry : PoolsOf(backend.name())) {
    backend.set_held_back_percent(
        std::max(backend.held_back_percent(), entry->pool.HeldBackPercent(backend.name())));
    if (backend.health().empty()) backend.set_health(entry->pool.HealthOf(backend.name()));
  }
}

void GroupPools::Describe(v1::GroupStatus& group) const {
  for (const ServicePool& entry : services_) {
    v1::PoolStatus& status = *group.add_pools();
    for (const v1::Service& service : entry.services) status.add_services(ServiceName(service));
    for (const v1::Backend& backend : entry.backends) {
      v1::PoolStatus::Member& member = *status.add_backends();
      member.set_name(backend.name());
      member.set_pool(entry.pool.StateOf(backend.name()));
      member.set_backup(IsBackupOf(entry.services.front(), backend.name()));
      member.set_health(entry.pool.HealthOf(backend.name()));
    }
  }
}

}  // namespace beaver::controller
