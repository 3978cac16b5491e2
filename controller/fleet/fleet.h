// The controller's whole protocol as one state machine: messages and times in, decisions out.
// Poll is due after any other call that changes it, and again at the time that Poll names.
// FleetDriver sees to both.
#pragma once

#include <map>
#include <memory>
#include <set>

#include "beaver/v1/admin.pb.h"
#include "controller/fleet/group.h"
#include "controller/fleet/retiring_backends.h"

namespace beaver::controller {

class Fleet {
 public:
  // For this long after a start, a silent backend is not taken out of the SLBs' pools.
  static constexpr Nanos kStartupGrace = Pool::kGrace;

  struct Decisions : Outbox {
    ControllerTime next_poll = ControllerTime::max();
  };

  Fleet(IdReservations& reservations, ControllerTime now)
      : reservations_(&reservations), grace_end_(now + kStartupGrace) {}

  // On an error nothing changes.
  Status Configure(const v1::Services& services);

  // Refuses a second daemon with the name, or an SLB with the address, of one that is connected.
  Status Join(SessionId session, const v1::Hello& hello);
  // An error means that the session should end.
  Status OnUpdate(SessionId session, const v1::MemberUpdate& update);
  // Returns whether Poll is due, which it seldom is.
  bool OnHeartbeat(SessionId session, const v1::Heartbeat& heartbeat, ControllerTime now);
  // Returns false if a newer session had replaced it.
  bool Leave(SessionId session);

  bool HasBackend(const std::string& name, Incarnation incarnation) const;
  const Group* GroupOf(SessionId session) const;  // Null unless it is a backend's.
  const v1::ShardReport* ShardReportOf(
      const std::string& backend) const;  // Null unless it is connected.
  const std::map<std::string, SessionId>& slbs() const { return slbs_; }
  // The connected SLBs that enforce limits. None while there is no such limit.
  std::map<std::string, Incarnation> ConnectedLimiters() const;
  // Whether a backend has lately had a probe from an SLB that is no member, and so still forwards.
  bool SeesStraySlb() const;

  std::optional<DatagramDrop> OnDatagram(const Datagram& datagram, const Timing& timing);

  // For a state with a file: ask before the transfer, and hand it over afterwards.
  bool WantsState(Incarnation backend, const v1::RecordedState& state);
  void OnState(Incarnation backend, const v1::RecordedState& state,
               std::shared_ptr<StateFile> file);

  // By one of its VIPs, or else by its name. The pointer lasts until the next Configure.
  StatusOr<Group*> FindGroup(const std::string& vip, const std::string& name);
  StatusOr<const Group*> FindGroup(const std::string& vip, const std::string& name) const;
  void EndEcho(const Endpoint& echo);
  void FailRequests(const Status& why);

  // `now` must be read before the datagrams are sent.
  Decisions Poll(ControllerTime now);

  v1::FleetStatus Describe() const;

 private:
  struct Connected {
    Member member;
    std::set<GroupId> confirmed_groups;
    std::string error;
    v1::Report report;
    v1::ShardReport shard;
    int reports_with_stray_slb = 0;  // How many more count as showing one.
  };

  std::map<std::string, SessionId>& SessionsOf(v1::Role role);
  const Connected* FindBackend(const std::string& name) const;
  RoundScheduler* SchedulerOf(uint32_t group);
  Status OnConfirmation(Connected& sender, const v1::Confirmation& confirmation);
  std::vector<RetiringBackends::RetiringBackend> LiveBackends() const;
  bool MayHaveFlows(const Group& group, const std::string& backend) const;
  void CountConnections(const Connected& backend, v1::MemberStatus& status) const;
  void ExpireRetiring(ControllerTime now);
  void MarkRostersStale(const Member& changed);
  Roster RosterOf(const Group& group) const;

  void Assign(const std::map<GroupId, Group::Replan>& replanned, Decisions& decisions);

  v1::MemberStatus DescribeSlb(const Connected& slb) const;
  v1::MemberStatus DescribeBackend(const Group& group, const v1::Backend& backend) const;

  IdReservations* reservations_;
  std::optional<ControllerTime> grace_end_;
  uint32_t geneve_port_ = 0;
  bool has_slb_limits_ = false;
  std::set<std::string> stored_limiters_;
  std::map<GroupId, Group> groups_;
  std::map<std::string, GroupId> backend_groups_;  // Retiring ones too.
  RetiringBackends retiring_;

  std::map<SessionId, Connected> sessions_;
  std::map<std::string, SessionId> slbs_;
  std::map<std::string, SessionId> backends_;
  std::set<Incarnation> incarnations_;
  std::set<std::string> heard_backends_;  // Until the grace ends.

  std::set<GroupId> stale_rosters_;
  std::set<SessionId> unassigned_;  // Due an assignment even if no plan changes.
};

}  // namespace beaver::controller
