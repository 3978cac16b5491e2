#include "slb/tables/table_builder.h"

#include "common/daemon.h"
#include "common/model/limits.h"
#include "common/model/services_file.h"

namespace beaver::slb {
namespace {

// With a `last_port`, it covers a range.
void AddService(const IpAddress& vip, uint8_t protocol, uint16_t port, uint16_t last_port,
                const Service& service, Tables& tables) {
  const uint64_t key = Tables::ServiceKey(tables.KeyOf(vip), protocol, port);
  if (last_port == 0) {
    tables.services.Insert(key, service);
  } else {
    tables.ranges.push_back({key, key + last_port - port, service});
  }
}

// Gives `next` the indexes that `old` has for the same addresses, and the others back to the pool.
template <typename Map, typename Index, typename Member>
void InheritIndexes(const Map& old, Map* next, IndexPool<Index>& pool, Member index_of) {
  for (const auto& entry : old) {
    if (next != nullptr && next->contains(entry.first)) {
      index_of(next->at(entry.first)) = index_of(entry.second);
    } else {
      pool.GiveBack(index_of(entry.second));
    }
  }
}

}  // namespace

Status TableBuilder::Assign(const v1::Assignment& assignment) {
  std::map<GroupId, Group> next;
  size_t backend_count = 0;
  size_t service_count = 0;
  for (const v1::GroupPlan& plan : assignment.groups()) {
    ASSIGN_OR_RETURN(next[GroupId(plan.id())], ReadGroup(plan));
    backend_count += plan.backends_size();
    for (const PoolPlan& pool : next[GroupId(plan.id())].pools)
      service_count += pool.services().size();
  }
  if (backend_count > kMaxBackends) return Invalid("more than {} backends", kMaxBackends);
  if (service_count > kMaxServices + kMaxGroups) {  // Each group may have an echo.
    return Invalid("more than {} services", kMaxServices);
  }

  MoveIndexes(next);
  groups_ = std::move(next);
  HashPools();
  geneve_port_ = assignment.geneve_port();
  return OkStatus();
}

void TableBuilder::SetUnreachable(std::set<IpAddress> backends) {
  unreachable_ = std::move(backends);
  HashPools();
}

void TableBuilder::HashPools() {
  for (auto& [id, group] : groups_) {
    const auto target_of = [&backends = group.backends](const IpAddress& address) {
      return backends.at(address).target;
    };
    for (PoolPlan& pool : group.pools) pool.Hash(target_of, unreachable_, maglev_tables_);
  }
  maglev_tables_.ForgetUnused();
}

StatusOr<TableBuilder::Group> TableBuilder::ReadGroup(const v1::GroupPlan& plan) const {
  const GroupId id(plan.id());
  if (id == GroupId() || id.value() >> 24 != 0) {
    return Invalid("group {} has no VNI", Quoted(plan.name()));
  }
  Group group{.name = plan.name(), .fence = plan.fence()};
  const auto old = groups_.find(id);
  if (old != groups_.end()) group.cell = old->second.cell;
  group.limits = LimitsFor(plan.limits(), false);
  if (!group.limits.empty() && old != groups_.end()) group.meters = old->second.meters;
  if (!group.limits.empty() && !group.meters) {
    group.meters = std::make_shared<ratelimit::Meters>(
        ratelimit::MeterMemory::Allocate(workers_, RandomBits()));
  }
  ASSIGN_OR_RETURN(group.pools,
                   PoolPlan::ReadAll(plan, old != groups_.end() ? std::span(old->second.pools)
                                                                : std::span<const PoolPlan>()));
  for (const std::string& text : plan.outbound().vips()) {
    ASSIGN_OR_RETURN(const IpAddress vip, IpAddress::Parse(text));
    group.outbound_vips.push_back(vip);
    group.vips[vip] = {};
  }
  for (const v1::BackendPlan& entry : plan.backends()) {
    ASSIGN_OR_RETURN(const IpAddress address, IpAddress::Parse(entry.backend().address()));
    group.backends[address] = {.name = entry.backend().name(),
                               .member = entry.presence() == v1::PRESENCE_MEMBER,
                               .outbound_ports = entry.backend().outbound_ports(),
                               .answers_probes = entry.answers_probes()};
    if (!entry.has_answers_probes() && old != groups_.end() &&
        old->second.backends.contains(address))
      group.backends[address].answers_probes = old->second.backends.at(address).answers_probes;
  }
  for (const PoolPlan& pool : group.pools) {
    for (const auto& [vip, service] : pool.services()) group.vips[vip] = {};
    for (const auto& [address, place] : pool.places()) {
      const auto backend = group.backends.find(address);
      if (backend == group.backends.end())
        return Invalid("a service has {}, which is no backend of its group", address.ToString());
      backend->second.pooled = backend->second.pooled || place.pooled || place.keeps_connections;
      if (!pool.services().empty())
        backend->second.weight = std::max(backend->second.weight, place.weight);
    }
  }
  return group;
}

void TableBuilder::MoveIndexes(std::map<GroupId, Group>& next) {
  for (const auto& [id, old] : groups_) {
    Group* heir = next.contains(id) ? &next[id] : nullptr;
    InheritIndexes(
        old.backends, heir != nullptr ? &heir->backends : nullptr, targets_,
        [](auto& backend) -> auto& { return backend.target; });
    InheritIndexes(old.vips, heir != nullptr ? &heir->vips : nullptr, vips_, std::identity());
  }
  for (auto& [id, group] : next) {
    for (auto& [address, backend] : group.backends) {
      if (backend.target == TargetIndex::kNone) backend.target = targets_.Take();
    }
    for (auto& [address, index] : group.vips) {
      if (index == VipIndex()) index = vips_.Take();
    }
  }
}

v1::Assignment TableBuilder::SpellOut(v1::Assignment assignment) const {
  for (v1::GroupPlan& plan : *assignment.mutable_groups()) {
    const Group& group = groups_.at(GroupId(plan.id()));
    group.pools.front().SpellOut(*plan.mutable_backends());
    for (v1::BackendPlan& entry : *plan.mutable_backends())
      entry.set_answers_probes(
          group.backends.at(*IpAddress::Parse(entry.backend().address())).answers_probes);
    for (int i = 0; i < plan.service_pools_size(); ++i)
      group.pools.at(i + 1).SpellOut(*plan.mutable_service_pools(i)->mutable_backends());
  }
  return assignment;
}

std::unique_ptr<const Tables> TableBuilder::Build(const Resolver& resolve) const {
  size_t service_count = 0;
  size_t backend_count = 0;
  size_t pool_count = 0;
  std::vector<IpAddress> ipv6;
  for (const auto& [id, group] : groups_) {
    for (const PoolPlan& pool : group.pools) service_count += pool.services().size();
    service_count += 2 * group.vips.size();
    pool_count += group.pools.size();
    backend_count += group.backends.size();
    for (const auto& [vip, index] : group.vips) ipv6.push_back(vip);
    for (const auto& [address, backend] : group.backends) ipv6.push_back(address);
  }
  std::erase_if(ipv6, std::mem_fn(&IpAddress::is_v4));

  auto tables = std::make_unique<Tables>();
  tables->self = self_;
  tables->geneve_port = geneve_port_;
  tables->services = SparseMap<Service>(service_count);
  // Nearly every look-up of a source address is a miss.
  tables->senders = SparseMap<Sender>(backend_count * 4);
  tables->aliases = SparseMap<Tables::Alias>(ipv6.size() * 4);
  for (uint64_t i = 0; i < ipv6.size(); ++i) {
    tables->aliases.Insert(Flow::Digest(ipv6[i]),
                           {ipv6[i].bytes(), HostKey{uint64_t{1} << 32 | i}});
  }
  tables->targets.resize(targets_.used());
  tables->pools.reserve(pool_count);  // Services point into it.
  for (const auto& [id, group] : groups_) {
    const auto limits = group.meters
                            ? std::make_shared<LimitRules>(group.limits, *group.meters, group.vips)
                            : nullptr;
    tables->has_limits = tables->has_limits || limits;
    for (const PoolPlan& plan : group.pools) {
      Pool& pool = tables->pools.emplace_back(plan.Build());
      pool.group = id;
      pool.cell = group.cell;
      pool.fence = group.fence;
      pool.limits = limits;
      AddServices(group, plan, pool, *tables);
    }
    AddOtherPorts(group, *tables->FindPool(id), *tables);
    AddBackends(id, group, resolve, *tables);
  }
  std::ranges::sort(tables->ranges, {}, &Tables::Range::last_key);
  return tables;
}

void TableBuilder::AddServices(const Group& group, const PoolPlan& plan, const Pool& pool,
                               Tables& tables) {
  const bool down = plan.IsDown();
  for (const auto& [vip, service] : plan.services()) {
    const Nanos timeout =
        std::clamp<Nanos>(Nanos(service.flow_timeout_ns()), 0s, kLongestFlowTimeout);
    AddService(vip, service.protocol(), service.port(), service.last_port(),
               {.pool = &pool,
                .kind = Service::Kind::kBalanced,
                .hash_source = service.hash_source(),
                .quic = service.quic(),
                .refuses = down && service.refuse_when_down(),
                .ranged = service.last_port() != 0,
                .vip = group.vips.at(vip),
                .timeout = FlowTable::TicksIn(timeout)},
               tables);
  }
}

void TableBuilder::AddOtherPorts(const Group& group, const Pool& pool, Tables& tables) const {
  const auto add = [&](const IpAddress& vip, uint8_t protocol, uint16_t port, uint16_t last_port,
                       Service service) {
    service.pool = &pool;
    service.vip = group.vips.at(vip);
    AddService(vip, protocol, port, last_port, service, tables);
  };
  using Kind = Service::Kind;
  for (const auto& [vip, index] : group.vips) {
    add(vip, IPPROTO_UDP, geneve_port_, 0, {.kind = Kind::kGeneve});
    add(vip, IPPROTO_ICMP, 0, 0, {.kind = Kind::kBalanced, .hash_source = true});
  }
  for (const IpAddress& vip : group.outbound_vips) {
    for (const auto& [address, backend] : group.backends) {
      if (backend.outbound_ports.first() == 0) continue;
      for (const uint8_t protocol : {IPPROTO_TCP, IPPROTO_UDP}) {
        add(vip, protocol, backend.outbound_ports.first(), backend.outbound_ports.last(),
            {.kind = Kind::kOutbound, .owner = backend.target});
      }
    }
  }
}

void TableBuilder::AddBackends(GroupId id, const Group& group, const Resolver& resolve,
                               Tables& tables) const {
  for (const auto& [address, backend] : group.backends) {
    const HostKey key = tables.KeyOf(address);
    tables.senders.Insert(Tables::SenderKey(id, key), {backend.target, backend.member});
    tables.lowest_sender = std::min(tables.lowest_sender, key);
    tables.highest_sender = std::max(tables.highest_sender, key);
    Target& target = tables.targets[static_cast<size_t>(backend.target)];
    const std::optional<MacAddress> mac = resolve(address);
    const std::optional<IpAddress> source = self_.AddressFor(address);
    if (!mac || !source) continue;
    target.header = OuterHeader({self_.mac, *mac, self_.vlan, *source, address, geneve_port_, id});
    target.longest_packet = self_.mtu - target.header.wrap_size();
  }
}

std::vector<IpAddress> TableBuilder::Destinations() const {
  std::vector<IpAddress> addresses;
  for (const auto& [id, group] : groups_) {
    for (const auto& [address, backend] : group.backends) {
      if (backend.pooled || backend.outbound_ports.first() != 0) addresses.push_back(address);
    }
  }
  return addresses;
}

}  // namespace beaver::slb
