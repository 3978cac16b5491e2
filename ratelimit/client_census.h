#pragma once

#include <span>
#include <vector>

#include "ratelimit/meter.h"
#include "ratelimit/types.h"

namespace beaver::ratelimit {

struct ClientRate {
  uint64_t client;
  float rate;
};

// The control thread's side of the table of clients: it finds the busiest, and sets their factors.
class ClientCensus {
 public:
  static constexpr size_t kMostReported = 1024;
  // By meter. `event` is the amount that counts as one, and zero where the limit is not per client.
  struct Rule {
    double event = 0;
    double least_rate = 0;
  };
  using Busiest = std::array<std::vector<ClientRate>, BEAVER_METERS>;

  explicit ClientCensus(beaver_clients& table) : table_(table) {}

  // Each list has the busiest first.
  Busiest Take(const std::array<Rule, BEAVER_METERS>& rules, Nanos since_last);
  // `total` is the client's rate at all limiters together.
  void SetTotal(size_t meter, const ClientRate& total, double allowed_rate);

 private:
  struct Known {
    uint64_t address = 0;
    uint32_t offered = 0;
    float rate = 0;
    float age = 0;           // In seconds, up to a few.
    float factor_lasts = 0;  // Likewise.
  };

  beaver_clients& table_;
  std::vector<Known> known_{BEAVER_CLIENTS};
};

}  // namespace beaver::ratelimit
