#include "slb/tables/table_builder.h"

#include "common/model/services_file.h"

namespace beaver::slb {
namespace {

// `old` is the same backend under the previous assignment, if any.
TableBuilder::Backend ReadBackend(const v1::BackendPlan& entry, const TableBuilder::Backend* old) {
  TableBuilder::Backend backend{entry.backend().name(), entry.backend().weight(),
                                entry.presence() == v1::PRESENCE_MEMBER};
  backend.outbound_ports = entry.backend().outbound_ports();
  if (entry.pool() != v1::POOL_STATE_UNSPECIFIED) {
    backend.pooled = entry.pool() != v1::POOL_STATE_OUT;
  } else {
    const bool kept = entry.presence() == v1::PRESENCE_UNKNOWN && old != nullptr && old->pooled;
    backend.pooled = backend.member || kept;
  }
  if (!backend.pooled) backend.weight = 0;
  return backend;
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
    service_count += plan.services_size();
  }
  if (backend_count > kMaxBackends) return Invalid("more than {} backends", kMaxBackends);
  if (service_count > kMaxServices + kMaxGroups) {  // Each group may have an echo.
    return Invalid("more than {} services", kMaxServices);
  }

  MoveIndexes(next);
  for (const v1::GroupPlan& plan : assignment.groups()) {
    Group& group = next[GroupId(plan.id())];
    std::vector<MaglevBackend> backends;
    for (const auto& [address, backend] : group.backends) {
      backends.push_back({backend.name, backend.weight, backend.target});
    }
    group.hashing.Update(backends, plan.earlier_pools());
  }
  groups_ = std::move(next);
  geneve_port_ = assignment.geneve_port();
  return OkStatus();
}

StatusOr<TableBuilder::Group> TableBuilder::ReadGroup(const v1::GroupPlan& plan) const {
  const GroupId id(plan.id());
  if (id == GroupId() || id.value() >> 24 != 0) {
    return Invalid("group {} has no VNI", Quoted(plan.name()));
  }
  Group group{plan.name()};
  const auto old = groups_.find(id);
  if (old != groups_.end()) {
    group.cell = old->second.cell;
    group.hashing = old->second.hashing;
  }
  for (const v1::Service& service : plan.services()) {
    ASSIGN_OR_RETURN(const IpAddress vip, IpAddress::Parse(service.vip()));
    group.services.emplace_back(vip, service);
    group.vips[vip] = {};
  }
  for (const std::string& text : plan.outbound().vips()) {
    ASSIGN_OR_RETURN(const IpAddress vip, IpAddress::Parse(text));
    group.outbound_vips.push_back(vip);
    group.vips[vip] = {};
  }
  for (const v1::BackendPlan& entry : plan.backends()) {
    ASSIGN_OR_RETURN(const IpAddress address, IpAddress::Parse(entry.backend().address()));
    const bool known = old != groups_.end() && old->second.backends.contains(address);
    group.backends[address] =
        ReadBackend(entry, known ? &old->second.backends.at(address) : nullptr);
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
    for (v1::BackendPlan& entry : *plan.mutable_backends()) {
      if (entry.pool() != v1::POOL_STATE_UNSPECIFIED) continue;
      const bool pooled = group.backends.at(*IpAddress::Parse(entry.backend().address())).pooled;
      entry.set_pool(pooled ? v1::POOL_STATE_SERVING : v1::POOL_STATE_OUT);
    }
  }
  return assignment;
}

std::unique_ptr<const Tables> TableBuilder::Build(const Resolver& resolve) const {
  size_t service_count = 0;
  size_t backend_count = 0;
  std::vector<IpAddress> ipv6;
  for (const auto& [id, group] : groups_) {
    service_count += group.services.size() + 2 * group.vips.size();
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
  tables->pools.reserve(groups_.size());
  for (const auto& [id, group] : groups_) {
    tables->pools.push_back({id, group.cell, group.hashing.table(), group.hashing.history()});
    AddServices(group, tables->pools.back(), *tables);
    AddBackends(id, group, resolve, *tables);
  }
  std::ranges::sort(tables->ranges, {}, &Tables::Range::last_key);
  return tables;
}

void TableBuilder::AddServices(const Group& group, const Pool& pool, Tables& tables) const {
  const auto add = [&](const IpAddress& vip, uint8_t protocol, uint16_t port, uint16_t last_port,
                       Service service) {
    service.pool = &pool;
    service.vip = group.vips.at(vip);
    const uint64_t key = Tables::ServiceKey(tables.KeyOf(vip), protocol, port);
    if (last_port == 0) {
      tables.services.Insert(key, service);
    } else {
      tables.ranges.push_back({key, key + last_port - port, service});
    }
  };
  using Kind = Service::Kind;
  for (const auto& [vip, service] : group.services) {
    add(vip, service.protocol(), service.port(), service.last_port(),
        {.kind = Kind::kBalanced, .hash_source = service.hash_source()});
  }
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
    target.group = backend.pooled ? id : GroupId();
    target.takes_new_flows = backend.weight > 0;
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
