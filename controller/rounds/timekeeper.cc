#include "controller/rounds/timekeeper.h"

#include <algorithm>

namespace beaver::controller {
namespace {

// At the drift limit, an older model could aim 10 us wide.
constexpr Nanos kStaleAfter = 50ms;
// The first exchange after a pause is slow, and its stamps are loose.
constexpr int kProbesInARow = 3;
constexpr Nanos kShortestResend = 500us;
constexpr Nanos kLongestResend = 200ms;
constexpr int kTriesWithinLead = 6;
constexpr Nanos kSlownessHalfLife = 500ms;
constexpr Nanos kLongestLead = 1s;

}  // namespace

Timekeeper::Timekeeper(GenerationParams params, const std::vector<Member>& slbs)
    : params_(std::move(params)) {
  for (const Member& slb : slbs) slbs_[slb.incarnation].member = slb;
}

void Timekeeper::OnAnswer(Incarnation slb, const Receipt& times, const Timing& timing) {
  const auto found = slbs_.find(slb);
  if (found == slbs_.end() || !timing.departure) return;
  Slb& state = found->second;
  state.model.Refine(times);
  state.model.Add({*timing.departure, times, timing.arrival, params_.drift_ppm});
  state.last_answer = state.next_probe = timing.arrival.time;
  state.probes_wanted = std::max(state.probes_wanted - 1, 0);
  state.tries = 0;
  round_trip_ +=
      (std::min(timing.arrival.time - timing.departure->time, kLongestResend) - round_trip_) / 16;
}

void Timekeeper::OnScheduleConfirmed(Nanos delay, ControllerTime now) {
  if (delay < SlowestConfirmation(now)) return;
  slowest_confirmation_ = delay;
  slowest_time_ = now;
}

Nanos Timekeeper::SlowestConfirmation(ControllerTime now) const {
  return slowest_confirmation_ /
         (int64_t{1} << std::clamp<int64_t>((now - slowest_time_) / kSlownessHalfLife, 0, 40));
}

bool Timekeeper::Prepare(ControllerTime now, Outbox& out) {
  for (auto& [incarnation, slb] : slbs_) {
    if (!probing_ && (!slb.last_answer || now - *slb.last_answer > kStaleAfter)) {
      slb.probes_wanted = kProbesInARow;
    }
    if (slb.probes_wanted == 0 || now < slb.next_probe) continue;
    const SnapshotId any = OpeningId(params_.generation);
    params_.Send(slb.member, {any, any}, Probe{}, out);
    slb.next_probe = now + ResendDelay(++slb.tries);
  }
  probing_ = Silent() != nullptr;
  return !probing_;
}

ControllerTime Timekeeper::NextProbe() const {
  ControllerTime next = ControllerTime::max();
  for (const auto& [incarnation, slb] : slbs_) {
    if (slb.probes_wanted != 0) next = std::min(next, slb.next_probe);
  }
  return next;
}

const Member* Timekeeper::Silent() const {
  for (const auto& [incarnation, slb] : slbs_) {
    if (slb.probes_wanted != 0) return &slb.member;
  }
  return nullptr;
}

Nanos Timekeeper::ResendDelay(int tries) const {
  const int doublings = std::clamp(tries - kTriesWithinLead, 0, 10);
  return std::min(std::max(2 * round_trip_, kShortestResend) * (1 << doublings), kLongestResend);
}

Nanos Timekeeper::Lead(Nanos least, ControllerTime now) const {
  return std::min(
      std::max({least, kTriesWithinLead * ResendDelay(1), 2 * SlowestConfirmation(now)}),
      kLongestLead);
}

}  // namespace beaver::controller
