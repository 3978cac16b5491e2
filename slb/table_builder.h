#pragma once

#include <deque>
#include <functional>
#include <map>
#include <memory>
#include <optional>

#include "beaver/v1/membership.pb.h"
#include "slb/tables.h"

namespace beaver::slb {

// The SLB's own place on the data network.
struct Identity {
  MacAddress mac;
  IpAddress address;
};

// Turns assignments into Tables. It carries over what must last from one to the next: each
// backend's TargetIndex, each group's SidCell, and any Maglev table that has not changed.
class TableBuilder {
 public:
  // The MAC address to send to for a backend, if it is known.
  using Resolver = std::function<std::optional<MacAddress>(const IpAddress& backend)>;

  explicit TableBuilder(const Identity& self) : self_(self) {}

  // On an error, the previous assignment stays.
  Status Assign(const v1::Assignment& assignment);

  std::unique_ptr<const Tables> Build(const Resolver& resolve) const;

  std::vector<IpAddress> PooledAddresses() const;
  std::shared_ptr<SidCell> cell(GroupId group) const { return groups_.at(group).cell; }

 private:
  struct Backend {
    std::string name;
    uint32_t weight = 0;
    bool member = false;
    bool pooled = false;
    TargetIndex target = TargetIndex::kNone;
  };

  struct Group {
    std::vector<uint64_t> service_keys;
    std::map<IpAddress, Backend> backends;
    std::shared_ptr<SidCell> cell;
    std::vector<MaglevBackend> maglev_input;
    std::shared_ptr<const MaglevTable> maglev;
  };

  StatusOr<Group> ReadGroup(const v1::GroupPlan& plan, uint16_t geneve_port) const;
  const Backend* FindBackend(GroupId group, const IpAddress& address) const;
  void ReleaseTargets(const std::map<GroupId, Group>& next);
  TargetIndex AllocateTarget();
  void CompleteGroup(Group& group);

  Identity self_;
  uint16_t geneve_port_ = 0;
  std::map<GroupId, Group> groups_;
  size_t target_count_ = 1;  // Index 0 is kNone.
  std::deque<TargetIndex> free_targets_;
};

}  // namespace beaver::slb
