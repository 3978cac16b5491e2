// From what a limiter has seen to the share that it should have.
#pragma once

#include <deque>
#include <optional>

#include "ratelimit/types.h"

namespace beaver::ratelimit {

inline constexpr double kFullPacket = 1500;

// Follows a rate of events. The rarer they are, the longer it averages, but a clear change counts
// at once. `least_gain` is the part of the way that it goes in any case.
double SmoothRate(double rate, double events, double seconds, double least_gain);

// One limit on one limiter, during one interval. Amounts are in connections, packets or bytes.
struct Usage {
  double passed = 0;
  double dropped = 0;
  double flows = 0;           // For bandwidth: how many flows at full speed the traffic amounts to.
  bool tcp_may_wait = false;  // After a drop. Its silence then is no lack of demand.
};

// Each limiter makes a claim, in slices. If the view's mean claim is over one slice, the shares are
// in proportion to the claims. Otherwise each gets its claim, and a part of what is left.
//
// For connections and packets, the claim is the demand. For bandwidth it is the flow-proportional
// share: a limiter that is the bottleneck claims the whole view's limit for each flow, and any
// other claims what gets it just its traffic.
class Demand {
 public:
  struct Round {
    Usage usage;
    Nanos length;
    Time now;
    double slice_rate;
    size_t view_size;
    std::optional<double> mean;  // By the gossip.
  };

  explicit Demand(bool bandwidth) : bandwidth_(bandwidth) {}

  void Update(const Round& round);
  // The gossip starts again. Until it has settled, the last mean counts for more.
  void Restart() { rounds_in_view_ = 0; }

  double rate() const { return rate_; }
  double passing() const { return std::min(passing_, rate_); }
  double claim() const { return claim_; }
  // In slices: what to borrow up to, and what not to give away.
  double target() const { return target_; }
  double keep() const { return keep_; }

 private:
  void BlendMean(const Round& round, size_t settling_rounds);
  double WantedRate(const Round& round);

  bool bandwidth_;
  double rate_ = 0;
  double passing_ = 0;
  double peak_ = 0;
  Time hungry_until_;
  std::optional<double> mean_;
  size_t rounds_in_view_ = 0;
  double claim_ = 0;
  double target_ = 1;
  double keep_ = 1;
  std::deque<double> recent_targets_;
};

}  // namespace beaver::ratelimit
