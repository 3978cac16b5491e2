#include "ratelimit/demand.h"

#include <algorithm>
#include <bit>
#include <cmath>

namespace beaver::ratelimit {
namespace {

constexpr double kLeastTarget =
    0.01;  // So that a first packet at an idle limiter is soon paid for.
constexpr double kPeakSeconds = 1;
constexpr Nanos kHungerLasts = 250ms;

double TargetFor(double claim, double mean) {
  if (mean >= 1) return claim / mean;
  // What is left goes half by demand, for the busy, and half evenly, for the next to be.
  const double by_demand = mean > 1e-4 ? claim / mean : 1;
  return claim + (1 - mean) * (1 + by_demand) / 2;
}

}  // namespace

double SmoothRate(double rate, double events, double seconds, double least_gain) {
  constexpr double kEnoughEvents = 64;
  const double expected = rate * seconds;
  double gain = std::clamp(std::max(events, expected) / kEnoughEvents, least_gain, 1.0);
  if (std::abs(events - expected) > 3 * std::sqrt(expected) + 2) gain = std::max(gain, 0.8);
  const double next = rate + gain * (events / seconds - rate);
  return next < 1e-6 ? 0 : next;
}

void Demand::BlendMean(const Round& round, size_t settling_rounds) {
  if (!round.mean) return;
  const double fresh = std::max(*round.mean, 0.0);
  const double progress = static_cast<double>(++rounds_in_view_) / settling_rounds;
  if (!mean_ || progress >= 1) {
    mean_ = fresh;
  } else {
    *mean_ += (std::clamp(fresh, *mean_ / 2, *mean_ * 2 + 1) - *mean_) * progress * progress;
  }
}

// While nobody lacks anything, a pause gives nothing away. TCP sends only what it is let, so a
// bottleneck's traffic says little of its demand.
double Demand::WantedRate(const Round& round) {
  if (bandwidth_ && round.usage.dropped > 0) hungry_until_ = round.now + kHungerLasts;
  if (bandwidth_ && round.usage.tcp_may_wait)
    hungry_until_ = std::max(hungry_until_, round.now + 1ns);
  const bool hungry = round.now < hungry_until_;
  const bool holds_peak = hungry || mean_.value_or(0) <= 1;
  peak_ = std::max(rate_, holds_peak ? peak_ * std::exp(-Seconds(round.length) / kPeakSeconds) : 0);
  if (!bandwidth_) return peak_;
  return hungry ? std::max(2 * peak_, round.slice_rate) : 1.05 * peak_;
}

void Demand::Update(const Round& round) {
  const double seconds = Seconds(round.length);
  const double event = bandwidth_ ? kFullPacket : 1;
  const auto follow = [&](double& rate, double amount) {
    rate = event * SmoothRate(rate / event, amount / event, seconds, std::min(seconds, 1.0));
  };
  follow(rate_, round.usage.passed + round.usage.dropped);
  follow(passing_, round.usage.passed);

  const size_t settling_rounds = 2 + std::bit_width(round.view_size);
  const auto size = static_cast<double>(round.view_size);
  BlendMean(round, settling_rounds);
  const double wanted = WantedRate(round) / round.slice_rate;
  claim_ = bandwidth_ ? std::min(std::max(round.usage.flows, 1.0) * size,
                                 wanted * std::max(mean_.value_or(0), 1.0))
                      : wanted;
  target_ = mean_ ? TargetFor(claim_, std::max(*mean_, claim_ / size)) : 1;
  target_ = std::clamp(target_, kLeastTarget, size);

  // The estimates lag, and are off for a moment wherever a large change lands. So a share that is
  // in use goes only once the target has stayed lower.
  recent_targets_.push_back(target_);
  while (recent_targets_.size() > settling_rounds) recent_targets_.pop_front();
  keep_ = std::max(target_, std::min(wanted, std::ranges::max(recent_targets_)));
}

}  // namespace beaver::ratelimit
