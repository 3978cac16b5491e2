#include "slb/table_builder.h"

#include "proto/services_file.h"

namespace beaver::slb {
namespace {

StatusOr<IpAddress> ParseV4(const std::string& text) {
  ASSIGN_OR_RETURN(const IpAddress address, IpAddress::Parse(text));
  if (!address.is_v4()) return Invalid("{} is not IPv4", text);
  return address;
}

}  // namespace

Status TableBuilder::Assign(const v1::Assignment& assignment) {
  std::map<GroupId, Group> next;
  size_t backend_count = 0;
  for (const v1::GroupPlan& plan : assignment.groups()) {
    ASSIGN_OR_RETURN(next[GroupId(plan.id())], ReadGroup(plan, assignment.geneve_port()));
    backend_count += plan.backends_size();
  }
  if (backend_count > kMaxBackends) return Invalid("more than {} backends", kMaxBackends);

  ReleaseTargets(next);
  for (auto& [id, group] : next) CompleteGroup(group);
  groups_ = std::move(next);
  geneve_port_ = assignment.geneve_port();
  return OkStatus();
}

StatusOr<TableBuilder::Group> TableBuilder::ReadGroup(const v1::GroupPlan& plan,
                                                      uint16_t geneve_port) const {
  const GroupId id(plan.id());
  if (id == GroupId()) return Invalid("group {} has no VNI", Quoted(plan.name()));
  Group group;
  if (const auto old = groups_.find(id); old != groups_.end()) {
    group.cell = old->second.cell;
    group.maglev_input = old->second.maglev_input;
    group.maglev = old->second.maglev;
  }
  for (const v1::Service& service : plan.services()) {
    ASSIGN_OR_RETURN(const IpAddress vip, ParseV4(service.vip()));
    group.service_keys.push_back(Tables::ServiceKey(vip.v4(), service.protocol(), service.port()));
    group.service_keys.push_back(Tables::ServiceKey(vip.v4(), IPPROTO_UDP, geneve_port));
  }
  for (const v1::BackendPlan& entry : plan.backends()) {
    ASSIGN_OR_RETURN(const IpAddress address, ParseV4(entry.backend().address()));
    const Backend* old = FindBackend(id, address);
    const bool member = entry.presence() == v1::PRESENCE_MEMBER;
    const bool kept = entry.presence() == v1::PRESENCE_UNKNOWN && old != nullptr && old->pooled;
    group.backends[address] = {entry.backend().name(), entry.backend().weight(), member,
                               member || kept, old != nullptr ? old->target : TargetIndex::kNone};
  }
  return group;
}

const TableBuilder::Backend* TableBuilder::FindBackend(GroupId group,
                                                       const IpAddress& address) const {
  const auto in_group = groups_.find(group);
  if (in_group == groups_.end()) return nullptr;
  const auto found = in_group->second.backends.find(address);
  return found == in_group->second.backends.end() ? nullptr : &found->second;
}

void TableBuilder::ReleaseTargets(const std::map<GroupId, Group>& next) {
  for (const auto& [id, group] : groups_) {
    const auto successor = next.find(id);
    for (const auto& [address, backend] : group.backends) {
      if (successor == next.end() || !successor->second.backends.contains(address)) {
        free_targets_.push_back(backend.target);
      }
    }
  }
}

// An index is reused as late as possible, since flow entries may still hold it.
TargetIndex TableBuilder::AllocateTarget() {
  if (target_count_ <= UINT16_MAX) return static_cast<TargetIndex>(target_count_++);
  const TargetIndex target = free_targets_.front();
  free_targets_.pop_front();
  return target;
}

void TableBuilder::CompleteGroup(Group& group) {
  if (!group.cell) group.cell = std::make_shared<SidCell>();
  std::vector<MaglevBackend> input;
  for (auto& [address, backend] : group.backends) {
    if (backend.target == TargetIndex::kNone) backend.target = AllocateTarget();
    if (backend.pooled) input.push_back({backend.name, backend.weight, backend.target});
  }
  if (!group.maglev || input != group.maglev_input) {
    group.maglev = std::make_shared<MaglevTable>(input);
    group.maglev_input = std::move(input);
  }
}

std::unique_ptr<const Tables> TableBuilder::Build(const Resolver& resolve) const {
  size_t service_count = 0;
  size_t backend_count = 0;
  for (const auto& [id, group] : groups_) {
    service_count += group.service_keys.size();
    backend_count += group.backends.size();
  }
  auto tables = std::make_unique<Tables>();
  tables->geneve_port = geneve_port_;
  tables->services = SparseMap<const Pool*>(service_count);
  tables->senders = SparseMap<Sender>(backend_count * 4);  // Nearly every look-up is a miss.
  tables->targets.resize(target_count_);
  tables->pools.reserve(groups_.size());

  for (const auto& [id, group] : groups_) {
    tables->pools.push_back({id, group.cell, group.maglev});
    for (const uint64_t key : group.service_keys) {
      tables->services.Insert(key, &tables->pools.back());
    }
    for (const auto& [address, backend] : group.backends) {
      tables->senders.Insert(Tables::SenderKey(id, address.v4()),
                             backend.member ? Sender::kMember : Sender::kAbsentBackend);
      if (!backend.pooled) continue;
      const std::optional<MacAddress> mac = resolve(address);
      tables->targets[static_cast<size_t>(backend.target)] = {
          OuterHeader(
              {self_.mac, mac.value_or(MacAddress{}), self_.address, address, geneve_port_, id}),
          id, mac.has_value(), backend.weight > 0};
    }
  }
  return tables;
}

std::vector<IpAddress> TableBuilder::PooledAddresses() const {
  std::vector<IpAddress> addresses;
  for (const auto& [id, group] : groups_) {
    for (const auto& [address, backend] : group.backends) {
      if (backend.pooled) addresses.push_back(address);
    }
  }
  return addresses;
}

}  // namespace beaver::slb
