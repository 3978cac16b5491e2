#pragma once

#include <memory>
#include <optional>

#include "controller/rounds/round_scheduler.h"

namespace beaver::controller {

// The cuts of a group that ships its logs. It runs rounds at a steady rate, beside those that users
// ask for, and tells the backends which ids were accepted.
class ShippingRounds {
 public:
  ShippingRounds();
  ShippingRounds(const ShippingRounds&) = delete;
  ShippingRounds& operator=(const ShippingRounds&) = delete;

  bool running() const { return scheduler_.has_value(); }
  bool MayStart(ControllerTime now) const { return !running() && now >= next_start_; }
  // The roster must be whole, and must have confirmed the generation.
  void Start(const GenerationParams& params, Roster roster, Nanos interval, Timekeeper& timekeeper,
             ControllerTime now, Outbox& out);
  // At the end of a generation. The rounds in flight get no verdict.
  void Stop();

  void OnDatagram(const Datagram& datagram, const Timing& timing);
  // Any round of the whole group makes a cut, whoever asked for it.
  void OnVerdicts(const JudgedRun& verdicts);
  // With no `take`, it only finishes the rounds in flight.
  void Poll(ControllerTime now, const RoundScheduler::IdSource& take, Outbox& out);
  ControllerTime NextPoll() const;

  SnapshotId last_accepted() const { return accepted_.last; }
  std::optional<ControllerTime> last_accepted_time() const { return accepted_time_; }
  // Why an id has been rejected since then, if one has.
  const std::string& last_rejection() const { return last_rejection_; }

 private:
  Request request_;
  std::optional<RoundScheduler> scheduler_;
  ControllerTime next_start_;
  bool pausing_ = false;

  IdRun accepted_;  // The latest ids, with no gap.
  std::optional<ControllerTime> accepted_time_;
  std::shared_ptr<const Participants> untold_;  // Those that have not heard of them.
  std::string last_rejection_;
};

}  // namespace beaver::controller
