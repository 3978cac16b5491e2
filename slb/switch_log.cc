#include "slb/switch_log.h"

#include <algorithm>

namespace beaver::slb {

void SwitchLog::Record(SnapshotId sid, const Ack::Passing& when) {
  if (switches_.size() == kRemembered) switches_.pop_front();
  switches_.push_back({{sid_.Next(), sid}, when});
  sid_ = sid;
}

void SwitchLog::Jump(SnapshotId sid) {
  switches_.clear();
  sid_ = sid;
}

std::optional<Ack::Passing> SwitchLog::FirstPassing(IdRun ids) const {
  if (switches_.empty() || ids.first < switches_.front().passed.first) return std::nullopt;
  const auto passing = [this](SnapshotId id) {
    return std::ranges::lower_bound(switches_, id, {},
                                    [](const Switch& s) { return s.passed.last; })
        ->when;
  };
  return Ack::Passing{passing(ids.first).earliest, passing(ids.last).latest};
}

}  // namespace beaver::slb
