// Decides which state of a snapshot goes to which backend, or why it cannot be restored whole.
#pragma once

#include "beaver/v1/restore.pb.h"
#include "controller/fleet/group.h"

namespace beaver::controller {

struct RestorePlan {
  // One backend that gets states.
  struct Target {
    SessionId session;
    std::vector<v1::RestoreOrder::Item> items;
  };

  static StatusOr<RestorePlan> Make(const v1::Snapshot& snapshot, const v1::RestoreRequest& request,
                                    const Group& group);

  // An error if a backend of the group has come, gone or restarted since the plan was made. Its
  // state is then unknown.
  Status CheckStillHolds(const Group& group) const;

  std::map<std::string, Target> targets;
  std::vector<Member> backends;
  v1::RestoreReport report;
};

}  // namespace beaver::controller
