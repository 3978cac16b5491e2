#pragma once

#include "controller/rounds/acceptance_rules.h"

namespace beaver::controller {

struct Outcome {
  v1::Snapshot snapshot;
  // By backend and recorder.
  std::map<std::pair<std::string, std::string>, std::shared_ptr<StateFile>> files;
  ControllerTime cut;  // The earliest that an SLB can have switched, or else the round's start.
};

// The verdicts on a run of ids. It never changes, so any thread may read it. Building each id's
// message is left to whoever wants one.
class JudgedRun {
 public:
  // `foregone`, if set, is the verdict on them all.
  explicit JudgedRun(Evidence evidence, std::optional<Rejection> foregone = std::nullopt);

  bool Accepts(SnapshotId id) const { return !ReasonOf(id); }
  // Nothing if it is accepted.
  std::optional<v1::Reason> ReasonOf(SnapshotId id) const;
  std::optional<Nanos> WindowOf(SnapshotId id) const;
  std::optional<Rejection> RejectionOf(SnapshotId id) const;
  v1::Timestamps timestamps() const;
  // Accepted ids whose traffic counts differ from those of the id before.
  uint64_t CountDistinctStates() const;

  Outcome Describe(SnapshotId id) const;

  IdRun ids() const { return evidence_.ids; }
  const Evidence& evidence() const { return evidence_; }

 private:
  bool WindowDecides(SnapshotId id) const;
  void DescribeSlbs(SnapshotId id, v1::Snapshot& snapshot) const;
  void DescribeBackends(SnapshotId id, Outcome& outcome) const;
  ControllerTime OriginOf(SnapshotId id) const;

  Evidence evidence_;
  bool foregone_;
  std::optional<Rejection> rejection_;
  std::vector<Nanos> windows_;  // Empty if an ACK is missing.
};

// What may be kept or shown of a rejected round.
v1::Snapshot WithoutState(v1::Snapshot snapshot);

}  // namespace beaver::controller
