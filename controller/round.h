#pragma once

#include <map>
#include <vector>

#include "controller/verdict.h"

namespace beaver::controller {

// What the state machines want sent.
struct Outbox {
  std::vector<std::pair<Endpoint, Datagram>> datagrams;
  std::vector<std::pair<SessionId, std::shared_ptr<const v1::Instruction>>> instructions;
};

struct Outcome {
  v1::Snapshot snapshot;
  // By backend and recorder.
  std::map<std::pair<std::string, std::string>, std::shared_ptr<StateFile>> files;
};

// One snapshot: arm the recorders that need it, INIT to every SLB, MARK once all have answered,
// then FIN and state from every backend. Its caller has checked that each message belongs to this
// group and generation.
class Round {
 public:
  static constexpr Nanos kFirstResend = 5ms;
  static constexpr Nanos kLongestResend = 200ms;

  struct Terms {
    GroupId group;
    Generation generation;
    SnapshotId id;
    Nanos tau_min;
    uint32_t drift_ppm;
    ControllerTime deadline;  // For the last ACK and FIN.
    Nanos collect_timeout;    // From then on.
  };

  // Each backend in `roster` lists only the recorders that are wanted.
  Round(const Terms& terms, const Roster& roster, ControllerTime now, Outbox& out);

  void OnArmed(Incarnation backend, const v1::Armed& armed);
  // `now` must have been read after the datagram was received.
  void OnAck(Incarnation slb, IdRun ids, const Ack& ack, ControllerTime now);
  void OnFin(Incarnation backend, IdRun ids, const Fin& fin, ControllerTime now);
  void OnState(Incarnation backend, IdRun ids, Recorded state);
  // Whether a file is worth its transfer. If the round is already lost, the state counts as in.
  bool Wants(Incarnation backend, IdRun ids, const std::string& recorder);
  // Ends the round, since the group now has `successor` for its members.
  void Interrupt(const Roster& successor);

  // `now` must be read before anything in `out` is sent.
  void Poll(ControllerTime now, Outbox& out);
  ControllerTime NextPoll() const { return std::min(next_send_, Deadline()); }
  bool Over(ControllerTime now) const;

  // The verdict and what it rests on.
  Outcome Finish(ControllerTime now, Outbox& out);

  SnapshotId id() const { return terms_.id; }

 private:
  bool Answered() const {
    return acks_ == evidence_.slbs.size() && fins_ == evidence_.backends.size();
  }
  bool Complete() const { return Answered() && states_due_ == 0; }
  ControllerTime Deadline() const {
    return Answered() ? last_answer_ + terms_.collect_timeout : terms_.deadline;
  }
  void Send(const Member& to, const decltype(Datagram::body)& body, Outbox& out) const;
  BackendEvidence* FindBackend(Incarnation backend, IdRun ids);

  Terms terms_;
  Evidence evidence_;
  std::map<Incarnation, size_t> slb_positions_;
  std::map<Incarnation, size_t> backend_positions_;
  std::vector<SessionId> ordered_;
  size_t arming_ = 0;
  bool arming_failed_ = false;
  bool issued_ = false;
  size_t acks_ = 0;
  size_t fins_ = 0;
  size_t states_due_ = 0;
  ControllerTime last_answer_;
  std::optional<Rejection> lost_;  // Set once a state has been waived.
  ControllerTime next_send_;
  Nanos resend_ = kFirstResend;
};

void SetVerdict(const std::optional<Rejection>& rejection, v1::Snapshot& snapshot);

}  // namespace beaver::controller
