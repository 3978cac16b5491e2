#pragma once

#include <map>

#include "ratelimit/types.h"

namespace beaver::ratelimit {

// Adds up the rates of the clients whose home this limiter is.
class ClientTotals {
 public:
  // Returns the same clients, with their rates at all limiters. A report counts until `until`.
  gossip::ClientRates Add(Incarnation reporter, const gossip::ClientRates& report, Time until);
  void Expire(Time now);

 private:
  struct Report {
    Incarnation reporter;
    float rate;
    Time until;
  };

  std::map<std::pair<uint32_t, uint64_t>, std::vector<Report>> reports_;  // By limit and client.
};

}  // namespace beaver::ratelimit
