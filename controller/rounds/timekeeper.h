#pragma once

#include <map>

#include "controller/rounds/clock_model.h"
#include "controller/rounds/outbox.h"

namespace beaver::controller {

// Keeps a model of each SLB's clock for one generation, and learns how long the SLBs take to
// answer. Every answer is a sample. When there have been none for a while, it sends probes.
class Timekeeper {
 public:
  Timekeeper() = default;
  Timekeeper(GenerationParams params, const std::vector<Member>& slbs);

  void OnAnswer(Incarnation slb, const Receipt& times, const Timing& timing);
  // How long it took, resends included, until every SLB had confirmed a schedule.
  void OnScheduleConfirmed(Nanos delay, ControllerTime now);

  // Whether every model is fit to schedule by. If not, call it again by NextProbe.
  bool Prepare(ControllerTime now, Outbox& out);
  ControllerTime NextProbe() const;
  const Member* Silent() const;  // One that Prepare is waiting for.

  const ClockModel& model(Incarnation slb) const { return slbs_.at(slb).model; }

  // How long to wait before sending again, after this many tries.
  Nanos ResendDelay(int tries) const;
  // How far ahead to schedule: time for several tries, and for the slowest recent round.
  Nanos Lead(Nanos least, ControllerTime now) const;

 private:
  struct Slb {
    Member member;
    ClockModel model;
    std::optional<ControllerTime> last_answer;
    int probes_wanted = 0;
    int tries = 0;
    ControllerTime next_probe;
  };

  Nanos SlowestConfirmation(ControllerTime now) const;

  GenerationParams params_;
  std::map<Incarnation, Slb> slbs_;
  bool probing_ = false;
  Nanos round_trip_ = 500us;  // Smoothed.
  Nanos slowest_confirmation_{};
  ControllerTime slowest_time_;
};

}  // namespace beaver::controller
