#pragma once

#include <memory>
#include <optional>

#include "ratelimit/client_census.h"
#include "ratelimit/demand.h"
#include "ratelimit/flow_census.h"

namespace beaver::ratelimit {

// Where the workers' side of one team's meters lies. It starts as zeros.
struct MeterMemory {
  // On the heap, with flow cells for each worker. Pages that no limit uses cost nothing.
  static MeterMemory Allocate(size_t workers, uint64_t secret);

  beaver_meter* meters = nullptr;  // BEAVER_METERS of them.
  std::vector<beaver_purses*> purses;
  std::vector<beaver_flow_cells*> flows;  // Each is a row of BEAVER_METERS.
  beaver_clients* clients = nullptr;
  std::shared_ptr<void> owner;
};

// What one limit may pass on one limiter, in connections, packets or bytes a second.
struct Allowance {
  static Allowance Fixed(double rate) { return {rate, Time::max(), rate, Time::max(), rate}; }
  bool operator==(const Allowance&) const = default;

  double rate = 0;
  Time until;  // Then what it has borrowed ends,
  double unlent_rate = 0;
  Time lent_until;  // and then what it has lent.
  double slice_rate = 0;
};

// The control thread's side of one team's meters. It belongs to one thread.
class Meters {
 public:
  struct Totals {
    uint64_t passed = 0;
    uint64_t dropped = 0;
    uint64_t dropped_packets = 0;
    uint64_t dropped_tcp = 0;
  };

  explicit Meters(MeterMemory memory) : memory_(std::move(memory)) {}

  // A limit that it has already keeps its meter. Publish for the others before any packet meets
  // them.
  void SetLimits(const std::vector<v1::Limit>& limits);
  // For a limiter that is alone for good.
  void SetWholeLimits(const std::vector<v1::Limit>& limits, Time now);
  // Only SetLimits changes what these two return.
  size_t NumberOf(LimitId limit) const;
  const MeterMemory& memory() const { return memory_; }

  void Publish(LimitId limit, const Allowance& allowance, Time now);
  // Since the last call.
  Usage Read(LimitId limit, Nanos since_last);
  // Since the limit was set.
  Totals Count(LimitId limit) const;

  // Of each limit per client, by its meter's number. `view_size` limiters report.
  ClientCensus::Busiest BusiestClients(Nanos since_last, size_t view_size);
  void SetClientTotals(const gossip::ClientRates& totals);

 private:
  struct Slot {
    LimitId id;
    v1::Limit limit;
    Totals at_start;
    Totals at_last_read;
    std::optional<Allowance> published;
    std::optional<FlowCensus> census;
    Nanos tcp_may_wait{};  // For how much longer.
    bool published_for_tcp = false;
    bool term_starts = false;  // With the next edition.
  };

  void Open(size_t number, const v1::Limit& limit);
  void StartTerm(size_t number, const v1::Limit& limit);
  Totals Sum(size_t number) const;

  const MeterMemory memory_;
  std::array<std::optional<Slot>, BEAVER_METERS> slots_;
  std::optional<ClientCensus> clients_;
};

}  // namespace beaver::ratelimit
