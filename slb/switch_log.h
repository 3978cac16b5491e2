#pragma once

#include <deque>

#include "proto/datagram.h"

namespace beaver::slb {

// When one group's id on this SLB first passed each value, so that a repeated or overtaken INIT
// gets the same answer as the first. It remembers a bounded number of switches.
class SwitchLog {
 public:
  static constexpr size_t kRemembered = 1024;

  SnapshotId sid() const { return sid_; }

  // The id has gone up to `sid`, at some moment within `when`.
  void Record(SnapshotId sid, const Ack::Passing& when);

  // The id has gone up to `sid` with no INIT, so no earlier round may count on this SLB.
  void Jump(SnapshotId sid);

  // An interval that holds the first passing of each of `ids`, which must not be above sid().
  std::optional<Ack::Passing> FirstPassing(IdRun ids) const;

 private:
  struct Switch {
    IdRun passed;
    Ack::Passing when;
  };

  SnapshotId sid_;
  std::deque<Switch> switches_;
};

}  // namespace beaver::slb
