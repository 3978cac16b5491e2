// The rules that decide whether a snapshot is accepted. docs/protocol.md gives the reasoning.
// Acceptance also needs the evidence to be final: expired, or cut short by a change of membership.
#pragma once

#include "controller/rounds/evidence.h"

namespace beaver::controller {

struct Rejection {
  v1::Reason reason = v1::REASON_UNSPECIFIED;
  std::string host;
  std::string detail;
};

// It surely holds the SLB's switch to `id`.
struct Interval {
  ControllerTime earliest;
  ControllerTime latest;
};
std::optional<Interval> SwitchInterval(const Evidence& evidence, const SlbEvidence& slb,
                                       SnapshotId id);

// An upper bound on the true time between the first switch to `id` and the last. Needs every ACK.
std::optional<Nanos> Window(const Evidence& evidence, SnapshotId id);

// The one rule that can differ between the ids of a run.
bool WindowExceeded(const Evidence& evidence, Nanos window);
Rejection ExplainWindow(const Evidence& evidence, SnapshotId id);

// Each of the other rules that fails, in order of precedence.
std::vector<Rejection> JudgeRun(const Evidence& evidence);

}  // namespace beaver::controller
