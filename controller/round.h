#pragma once

#include <map>
#include <vector>

#include "controller/verdict.h"

namespace beaver::controller {

struct Outgoing {
  Endpoint to;
  Datagram datagram;
};

// One snapshot: INIT to every SLB, MARK once all have answered, then FIN and state from every
// backend. Its caller has checked that each message belongs to this group and generation.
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
    ControllerTime deadline;
  };

  // `now` must have been read before anything that Poll returns is sent.
  Round(const Terms& terms, const Roster& roster, ControllerTime now);

  // `now` must have been read after the datagram was received.
  void OnAck(Incarnation slb, IdRun ids, const Ack& ack, ControllerTime now);
  void OnFin(Incarnation backend, IdRun ids, const Fin& fin, ControllerTime now);
  void OnState(Incarnation backend, IdRun ids, const v1::RecorderResult& state);
  // Ends the round, since the group now has `successor` for its members.
  void Interrupt(const Roster& successor);

  void Poll(ControllerTime now, std::vector<Outgoing>& out);
  ControllerTime NextPoll() const { return std::min(next_send_, terms_.deadline); }
  bool Over(ControllerTime now) const;

  // The verdict and what it rests on.
  v1::Snapshot Finish(ControllerTime now);

  SnapshotId id() const { return terms_.id; }

 private:
  Outgoing Address(const Member& to, const decltype(Datagram::body)& body) const;
  BackendEvidence* FindBackend(Incarnation backend, IdRun ids);

  Terms terms_;
  Evidence evidence_;
  std::map<Incarnation, size_t> slb_positions_;
  std::map<Incarnation, size_t> backend_positions_;
  size_t acks_ = 0;
  size_t complete_backends_ = 0;
  ControllerTime next_send_;
  Nanos resend_ = kFirstResend;
};

void SetVerdict(const std::optional<Rejection>& rejection, v1::Snapshot& snapshot);

}  // namespace beaver::controller
