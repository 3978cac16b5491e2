#pragma once

#include "controller/rounds/judged_run.h"
#include "controller/rounds/timekeeper.h"

namespace beaver::controller {

// One run of ids: INIT to every SLB, MARK once all have sent ACK, then FIN and state from every
// backend. Members are known by their position in the participants' roster.
//
// With the scheduled switch, INIT is sent until it is confirmed, and again once the last id is due.
// The ACK that answers that is also the clock sample from after the switch.
class Round {
 public:
  // Asking this long after the last switch is due allows for the error in the aim.
  static constexpr Nanos kAckMargin = 100us;

  struct Plan {
    IdRun ids;
    ControllerTime first_switch;  // For the scheduled switch, as is the period.
    Nanos period;
    ControllerTime deadline;  // For the last ACK and FIN.
    Nanos collect_timeout;    // From then on.
  };

  // `now` must be read before anything that Poll returns is sent.
  Round(const std::shared_ptr<const Participants>& participants, const Plan& plan,
        Timekeeper& timekeeper, ControllerTime now);

  // The timekeeper must have seen the answer first.
  void OnReceipt(size_t slb, const Timing& timing);
  void OnAck(size_t slb, const Ack& ack, const Timing& timing);
  void OnFin(size_t backend, const Fin& fin, const Moment& arrival);
  void OnState(size_t backend, const std::shared_ptr<const Recorded>& state);
  // Whether a file is worth its transfer. If the round is already lost, the state counts as in.
  bool Wants(size_t backend, const std::string& recorder);
  // Ends the round, since only these sessions are still members.
  void Interrupt(const std::set<SessionId>& staying);

  // Once every SLB has switched, a later round's MARK serves this one too.
  bool Switched() const { return acks_ == evidence_.slbs.size(); }
  void LeaveMarkToLaterRound() { next_send_ = ControllerTime::max(); }

  void Poll(ControllerTime now, Outbox& out);
  ControllerTime NextPoll() const { return std::min(next_send_, Deadline()); }
  ControllerTime NextSend() const { return next_send_; }
  bool Over(ControllerTime now) const {
    return evidence_.membership_changed || Complete() || now >= Deadline();
  }
  // Every backend has cut, and only their states may be missing.
  bool Answered() const { return Switched() && fins_ == evidence_.backends.size(); }
  bool Complete() const { return Answered() && states_due_ == 0; }

  std::shared_ptr<const JudgedRun> Finish(ControllerTime now) &&;

  IdRun ids() const { return plan_.ids; }

 private:
  struct Exchange {
    Init init;
    int sent = 0;
    bool confirmed = false;
  };

  ControllerTime Deadline() const {
    return Answered() ? last_answer_ + plan_.collect_timeout : plan_.deadline;
  }
  void SendInits(ControllerTime now, Outbox& out);

  Plan plan_;
  Timekeeper* timekeeper_;
  Evidence evidence_;
  std::vector<Exchange> exchanges_;
  ControllerTime acks_due_;
  size_t confirmations_ = 0;
  size_t acks_ = 0;
  size_t fins_ = 0;
  size_t states_due_ = 0;
  ControllerTime last_answer_;
  std::optional<Rejection> lost_;  // Set once a state has been waived.
  ControllerTime next_send_;
  int tries_ = 0;
};

}  // namespace beaver::controller
