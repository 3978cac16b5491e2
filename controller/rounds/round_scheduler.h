#pragma once

#include <deque>

#include "controller/rounds/request.h"
#include "controller/rounds/round.h"

namespace beaver::controller {

// Serves a request for as long as the generation lasts: it arms the recorders, and then issues
// rounds at the request's rate, with a bounded number of ids in flight.
class RoundScheduler {
 public:
  // Returns that many consecutive ids, or nothing if they cannot be issued yet.
  using IdSource = std::function<std::optional<IdRun>(uint64_t count)>;

  // `next_id` is the first that the source will give. The request must outlive the scheduler.
  RoundScheduler(Request& request, std::shared_ptr<const Participants> participants,
                 Timekeeper& timekeeper, SnapshotId next_id, ControllerTime now, Outbox& out);

  // The caller has checked the group and the generation.
  void OnDatagram(const Datagram& datagram, const Timing& timing);
  void OnPreparing(Incarnation backend, SnapshotId id);
  void OnArmed(Incarnation backend, const v1::Armed& armed);
  void OnState(Incarnation backend, Recorded state);
  bool Wants(Incarnation backend, SnapshotId id, const std::string& recorder);

  // Issues nothing more, and so ends with the rounds in flight.
  void Close() { closed_ = true; }
  // Ends them too, since the group now has `successor` for its members.
  void Interrupt(const Roster& successor);
  // Whether it has just one snapshot to finish, which these SLBs in place of its own cannot affect.
  bool Outlasts(const std::vector<Member>& slbs) const;
  // Whether another scheduler may issue this id now: below ours while the recorders are being
  // armed, or above them once every SLB has switched.
  bool LeavesRoomFor(SnapshotId id) const;
  bool OnlyCollects() const { return closed_ && rounds_.size() == 1 && rounds_.front().Answered(); }

  // `now` must be read before anything in `out` is sent.
  void Poll(ControllerTime now, const IdSource& take, Outbox& out);
  ControllerTime NextPoll() const;

  bool Over() const { return closed_ && rounds_.empty(); }
  // Why no further round could be issued, if that is why it is over. No id has been spent on it.
  const std::optional<Rejection>& failure() const { return failure_; }
  // Cancels what the backends are still armed for.
  void Disarm(Outbox& out) const;

  ControllerTime next_due() const { return next_due_; }  // For the request's next id, by its rate.
  const Participants& participants() const { return *participants_; }
  Request& request() const { return request_; }

 private:
  bool scheduled() const { return participants_->mode == v1::SWITCH_MODE_SCHEDULED; }
  void Fail(Rejection why);
  void Issue(ControllerTime now, const IdSource& take, Outbox& out);
  Nanos Lead(ControllerTime now) const;
  uint64_t RunSize(Nanos lead) const;
  void Wait(ControllerTime now, ControllerTime until);
  void AllowForPreparing(ControllerTime now);
  Rejection Holdup() const;

  Request& request_;
  const std::shared_ptr<const Participants> participants_;
  Timekeeper& timekeeper_;
  const SnapshotId first_id_;
  const bool continuous_;  // Or it issues one id, since some recorder cannot run in a watch.
  std::map<Incarnation, size_t> slb_positions_;
  std::map<Incarnation, size_t> backend_positions_;
  std::vector<SessionId> ordered_;
  std::set<size_t> arming_;
  std::set<size_t> preparing_;  // Those of `arming_` that have said why they take a while.
  std::optional<ControllerTime> preparing_counted_;  // Up to when.
  std::deque<Round> rounds_;
  uint64_t in_flight_ = 0;
  std::optional<ControllerTime> next_switch_;
  ControllerTime next_due_;
  ControllerTime next_issue_;
  std::optional<ControllerTime> give_up_;  // While something holds up the next round.
  bool closed_ = false;
  bool all_recorded_ = false;
  std::optional<Rejection> failure_;
};

}  // namespace beaver::controller
