// What the controller can know of an SLB's clock, given only a bound on drift.
#pragma once

#include <deque>
#include <optional>

#include "common/udp_socket.h"
#include "proto/wire/datagram.h"

namespace beaver::controller {

// The most and the least that a duration can truly be, if a clock that is off by `ppm` measured it.
Nanos AtMost(Nanos measured, uint32_t ppm);
Nanos AtLeast(Nanos measured, uint32_t ppm);

struct Moment {
  ControllerTime time;
  TimestampSource source = TimestampSource::kClock;
};

// When an answer had arrived at the latest, and when the very datagram that it answers left at the
// earliest.
struct Timing {
  Moment arrival;
  std::optional<Moment> departure;
};

// Where an SLB's time lies on the controller's clock. A request left before it was received, which
// gives a lower bound; an answer arrived after it was sent, which gives an upper one. Each loosens
// by both clocks' drift with the distance from its sample. The two may come from different samples.
class ClockBounds {
 public:
  ClockBounds(const Moment& departure, const Receipt& times, const Moment& arrival,
              uint32_t drift_ppm);

  ControllerTime Earliest(SlbTime time) const {
    return departure_.time + (time - received_) - Drift(time - received_);
  }
  ControllerTime Latest(SlbTime time) const {
    return arrival_.time + (time - left_) + Drift(time - left_);
  }

  // If this is the sample that `later` has a better time of leaving for, uses that.
  void Refine(const Receipt& later) {
    if (later.previous_answered == answered_) left_ = std::max(left_, later.previous_left);
  }

  // Takes either bound from `other` if it is tighter at `time`.
  void Intersect(const ClockBounds& other, SlbTime time);

  // The SLB time whose bounds have `time` in their middle.
  SlbTime Estimate(ControllerTime time) const;
  ControllerTime arrival() const { return arrival_.time; }
  TimestampSource source() const { return std::min(departure_.source, arrival_.source); }

 private:
  Nanos Drift(Nanos distance) const {
    return Nanos(
        static_cast<int64_t>(__int128_t{std::abs(distance.count())} * drift_ >> kDriftShift) + 1);
  }

  static constexpr int kDriftShift = 40;

  Moment departure_;
  SlbTime received_;
  SlbTime answered_;
  SlbTime left_;
  Moment arrival_;
  int64_t drift_;  // Of the two clocks against each other, in fixed point, rounded up.
};

// One SLB's recent samples.
class ClockModel {
 public:
  void Add(const ClockBounds& sample);
  void Refine(const Receipt& later);

  // The intersection of them all. These need a sample.
  ClockBounds Around(SlbTime time) const;
  // A best guess, for aiming; no verdict rests on it. It allows for the rate that the clock has
  // shown.
  SlbTime Estimate(ControllerTime time) const;

 private:
  struct Fix {
    ControllerTime own;
    SlbTime slb;
  };

  Fix Latest() const;

  std::deque<Fix> fixes_;
  std::deque<ClockBounds> samples_;
};

}  // namespace beaver::controller
