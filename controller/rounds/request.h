#pragma once

#include <functional>

#include "beaver/v1/admin.pb.h"
#include "controller/rounds/judged_run.h"

namespace beaver::controller {

// One snapshot, or a watch: many of them, at a steady rate.
struct Request {
  static constexpr Nanos kDefaultTimeout = 5s;
  static constexpr Nanos kDefaultCollectTimeout = 10min;

  static StatusOr<Request> From(const v1::TakeSnapshotRequest& request, ControllerTime now);
  static StatusOr<Request> From(const v1::WatchRequest& request, ControllerTime now);

  bool watch = false;
  bool for_shipping =
      false;  // A watch with no recorder and no order, whose verdicts must come at once.
  v1::SwitchMode mode = v1::SWITCH_MODE_SCHEDULED;
  bool allow_partial = false;
  std::optional<std::set<std::string>> recorders;  // If not set, all that suit the request.
  uint64_t remaining = 1;
  Nanos period{};
  uint64_t in_flight = 1;
  ControllerTime end = ControllerTime::max();  // No id is issued from then on.
  // For a snapshot's ACKs and FINs; a watch gives each round kDefaultTimeout. Until then, a round
  // that cannot start yet waits.
  ControllerTime deadline;
  Nanos collect_timeout = kDefaultCollectTimeout;  // Unless many ids are in flight.
  // How long backends have prepared for it. That counts against `collect_timeout`, and not against
  // the deadline.
  Nanos prepared{};

  std::function<void(std::shared_ptr<const JudgedRun>)> on_verdicts;  // In the order of the ids.
  std::function<void(Status)> on_end;
  std::function<void(Nanos)> on_prepared;  // Optional. It gets `prepared`, ahead of the end.
};

}  // namespace beaver::controller
