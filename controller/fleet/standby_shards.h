#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "beaver/v1/services.pb.h"
#include "controller/fleet/watermark.h"
#include "controller/rounds/outbox.h"

namespace beaver::controller {

// A standby group's shards, as its controller follows them. It tells them how far to apply.
class StandbyShards {
 public:
  // What a shard has applied. It outlasts a generation.
  struct Progress {
    SnapshotId durable;
    SnapshotId applied;
    Nanos applied_time{};  // Of that cut, since 1970.
    ControllerTime since;  // When it last applied anything, or was first known here.
  };

  // For each generation. The watermark is rebuilt from the agents, since one may have lost its
  // disk.
  void Reset(const GenerationParams& params, const v1::Group& config, const Roster& roster,
             ControllerTime now);
  void OnDurable(const Datagram& datagram, ControllerTime now);
  // While a promotion chooses its cut, no shard may move on.
  void SetPaused(bool paused) { paused_ = paused; }

  void Poll(ControllerTime now, Outbox& out);
  ControllerTime NextPoll() const { return next_question_; }

  SnapshotId watermark() const {
    return watermark_.id() == SnapshotId() ? earlier_watermark_ : watermark_.id();
  }
  const std::map<std::string, Progress>& progress() const { return progress_; }

 private:
  GenerationParams params_;
  std::vector<Member> members_;
  std::map<Incarnation, std::pair<size_t, Progress*>> places_;
  std::map<std::string, Progress> progress_;
  uint64_t epoch_ = 0;
  Watermark watermark_;
  SnapshotId earlier_watermark_;  // Only to be shown.
  bool paused_ = false;
  ControllerTime next_question_ = ControllerTime::max();
};

}  // namespace beaver::controller
