#pragma once

#include <list>

#include "controller/fleet/pool.h"

namespace beaver::controller {

// A group's own pool, and one for each set of services with backends or checks of their own.
class GroupPools {
 public:
  void SetConfig(const v1::Group& config, const std::vector<v1::Backend>& retiring);
  void SetRoster(const Roster& roster);
  // Returns whether Poll is due.
  bool OnHeartbeat(const Member& backend, const v1::Heartbeat& heartbeat, ControllerTime now);

  // Returns whether the plan has changed.
  bool Poll(ControllerTime now);
  ControllerTime NextPoll() const;
  uint64_t revision() const { return revision_; }

  // The most that the backend gets from any service.
  v1::PoolState StateOf(const std::string& name) const;
  // Whether any service leaves it its connections, although it is out.
  bool KeepsConnections(const std::string& name) const;
  // What is wrong with it, but for the services of which it is only a backup. Empty if nothing is.
  std::string HealthOf(const std::string& name) const;

  // `plan` has the group's services and backends. For an SLB, this also moves those services that
  // have pools of their own into `service_pools`.
  void FillIn(v1::GroupPlan& plan, v1::Role reader) const;
  void Describe(v1::MemberStatus& backend) const;
  void Describe(v1::GroupStatus& group) const;

 private:
  struct ServicePool {
    std::vector<v1::Service> services;  // Just one, if it has checks of its own.
    std::vector<v1::Backend> backends;
    Pool pool;
  };

  void GroupServices(const v1::Group& config, const std::list<ServicePool>& old);
  const std::vector<ServicePool*>& PoolsOf(const std::string& backend) const;

  Pool own_;
  bool own_has_services_ = true;
  std::list<ServicePool> services_;
  std::map<std::string, std::vector<ServicePool*>> by_backend_;
  uint64_t revision_ = 1;
};

}  // namespace beaver::controller
