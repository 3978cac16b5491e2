// Takes every verdict of a run to the oracle, and keeps count.
#pragma once

#include "tests/sim/oracle.h"

namespace beaver::sim {

struct Report {
  bool operator==(const Report&) const = default;

  uint64_t accepted = 0;
  uint64_t distinct = 0;   // Those examined. Each of the others has the state of the one before.
  uint64_t with_hold = 0;  // Those of them that used a command recorder.
  uint64_t shipped = 0;    // Cuts that the backends were told to ship.
  std::map<std::string, uint64_t> rejected;
  uint64_t violations = 0;
  std::string first_violation;
};

class Audit {
 public:
  // An id that fails only by `rule_off` counts as accepted.
  explicit Audit(v1::Reason rule_off) : rule_off_(rule_off) {}

  void Add(const controller::JudgedRun& verdicts, const Expectation& expectation, Nanos now);
  // The backends' states at an id that they are told to ship.
  void AddShipped(SnapshotId id, const std::map<int, VectorClock>& states, Nanos now);
  const Report& report() const { return report_; }

 private:
  bool Passes(const controller::JudgedRun& verdicts,
              const std::vector<controller::Rejection>& failures, SnapshotId id) const;

  const v1::Reason rule_off_;
  SnapshotId last_judged_;
  Report report_;
};

}  // namespace beaver::sim
