#include "controller/rounds/clock_model.h"

namespace beaver::controller {
namespace {

constexpr int64_t kMillion = 1'000'000;
constexpr size_t kSamplesKept = 32;
constexpr size_t kFixesKept = 16;
constexpr Nanos kFixInterval = 100ms;
// Over less time than this, the error in two fixes would outweigh the drift between them.
constexpr Nanos kShortestBaseline = 200ms;

}  // namespace

Nanos AtMost(Nanos measured, uint32_t ppm) {
  const int64_t divisor = kMillion - ppm;
  const int64_t whole = measured.count() / divisor;  // In two parts, so that nothing overflows.
  return measured + Nanos(whole * ppm + (measured.count() % divisor * ppm + divisor - 1) / divisor);
}

Nanos AtLeast(Nanos measured, uint32_t ppm) {
  return Nanos(static_cast<int64_t>(__int128_t{measured.count()} * kMillion / (kMillion + ppm)));
}

// The clocks' rates differ by a factor of at most (1 + drift) / (1 - drift).
ClockBounds::ClockBounds(const Moment& departure, const Receipt& times, const Moment& arrival,
                         uint32_t drift_ppm)
    : departure_(departure),
      received_(times.received),
      answered_(times.answered),
      left_(times.answered),
      arrival_(arrival),
      drift_((int64_t{2} * drift_ppm << kDriftShift) / (kMillion - drift_ppm) + 1) {}

void ClockBounds::Intersect(const ClockBounds& other, SlbTime time) {
  if (other.Earliest(time) > Earliest(time)) {
    departure_ = other.departure_;
    received_ = other.received_;
  }
  if (other.Latest(time) < Latest(time)) {
    arrival_ = other.arrival_;
    answered_ = other.answered_;
    left_ = other.left_;
  }
}

SlbTime ClockBounds::Estimate(ControllerTime time) const {
  const SlbTime rough = received_ + (time - departure_.time);
  return rough + (time - Earliest(rough)) - (Latest(rough) - Earliest(rough)) / 2;
}

void ClockModel::Add(const ClockBounds& sample) {
  if (samples_.size() == kSamplesKept) samples_.pop_front();
  samples_.push_back(sample);
  if (samples_.size() < kSamplesKept / 4 ||
      (!fixes_.empty() && sample.arrival() < fixes_.back().own + kFixInterval)) {
    return;
  }
  if (fixes_.size() == kFixesKept) fixes_.pop_front();
  fixes_.push_back(Latest());
}

void ClockModel::Refine(const Receipt& later) {
  for (ClockBounds& sample : samples_) sample.Refine(later);
}

ClockModel::Fix ClockModel::Latest() const {
  const ControllerTime time = samples_.back().arrival();
  return {time, Around(samples_.back().Estimate(time)).Estimate(time)};
}

SlbTime ClockModel::Estimate(ControllerTime time) const {
  const Fix latest = Latest();
  const Nanos ahead = time - latest.own;
  const Nanos baseline = fixes_.empty() ? 0ns : latest.own - fixes_.front().own;
  if (baseline < kShortestBaseline) return latest.slb + ahead;
  const Nanos gained = latest.slb - fixes_.front().slb - baseline;
  return latest.slb + ahead +
         std::chrono::round<Nanos>(ahead * (std::chrono::duration<double>(gained) / baseline));
}

ClockBounds ClockModel::Around(SlbTime time) const {
  ClockBounds bounds = samples_.back();
  for (const ClockBounds& sample : samples_) bounds.Intersect(sample, time);
  return bounds;
}

}  // namespace beaver::controller
