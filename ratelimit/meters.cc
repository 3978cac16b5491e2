#include "ratelimit/meters.h"

#include <cmath>
#include <cstdlib>

#include "common/check.h"
#include "common/model/limits.h"

namespace beaver::ratelimit {
namespace {

static_assert(BEAVER_METERS == kMaxGroupLimits);

constexpr uint64_t kShiftOfCounts = 16;
constexpr uint64_t kShiftOfBytes = 4;
constexpr uint64_t kLongestDatagram = 65536;
constexpr uint64_t kMostFragments = 64;
constexpr double kLeastPacketsASlice = 8;

// After a drop, TCP with nothing in flight waits for up to this long. The meter saves up for it, or
// a few flows, or clients that connect one after the other, would get only a part of the limit.
Nanos TcpWaitUnder(const v1::Limit& limit) {
  return limit.kind() == v1::LIMIT_KIND_CONNECTIONS ? 1100ms : 550ms;
}

// The burst is shared as the rate is. At a low rate, packets that come at random need room for
// several; with room for less than one, they would even waste a part of the rate.
double BurstAt(const v1::Limit& limit, double rate, double slice_rate) {
  if (rate == 0) return 0;
  const double packet = IsBandwidth(limit) ? kFullPacket : 1;
  const double least =
      limit.burst() != 0 ? 0 : std::min(kLeastPacketsASlice * packet * rate / slice_rate, rate);
  return std::max({BurstOf(limit) * std::min(rate / RateOf(limit), 1.0), least, packet});
}

uint64_t Microseconds(Time time) { return time.time_since_epoch() / 1us; }

void Store(beaver_stage& place, const beaver_stage& stage) {
  BEAVER_STORE(place.start, stage.start);
  BEAVER_STORE(place.base, stage.base);
  BEAVER_STORE(place.rate, stage.rate);
  BEAVER_STORE(place.depth, stage.depth);
  BEAVER_STORE(place.burst, stage.burst);
  BEAVER_STORE(place.cost, stage.cost);
}

}  // namespace

MeterMemory MeterMemory::Allocate(size_t workers, uint64_t secret) {
  constexpr size_t kRowOfFlows = BEAVER_METERS * sizeof(beaver_flow_cells);
  const size_t needed = sizeof(beaver_clients) + BEAVER_METERS * sizeof(beaver_meter) +
                        workers * (sizeof(beaver_purses) + kRowOfFlows);
  size_t size = needed + alignof(beaver_clients);
  MeterMemory memory{.owner = std::shared_ptr<void>(std::calloc(1, size), std::free)};
  if (!memory.owner) throw std::bad_alloc();
  void* start = memory.owner.get();
  memory.clients =
      static_cast<beaver_clients*>(std::align(alignof(beaver_clients), needed, start, size));
  memory.clients->secret = secret;
  memory.meters = reinterpret_cast<beaver_meter*>(memory.clients + 1);
  auto* purses = reinterpret_cast<beaver_purses*>(memory.meters + BEAVER_METERS);
  auto* flows = reinterpret_cast<beaver_flow_cells*>(purses + workers);
  for (size_t worker = 0; worker < workers; ++worker) {
    memory.purses.push_back(purses + worker);
    memory.flows.push_back(flows + worker * BEAVER_METERS);
  }
  return memory;
}

void Meters::SetLimits(const std::vector<v1::Limit>& limits) {
  BEAVER_CHECK(limits.size() <= slots_.size());
  for (std::optional<Slot>& slot : slots_) {
    if (slot && std::ranges::count(limits, slot->id, IdOf) == 0) slot.reset();
  }
  for (const v1::Limit& limit : limits) {
    size_t number = NumberOf(IdOf(limit));
    const bool is_new = number == slots_.size();
    if (is_new) {
      number = std::ranges::find(slots_, false, &std::optional<Slot>::has_value) - slots_.begin();
      Open(number, limit);
    }
    if (is_new || FormatLimit(limit) != FormatLimit(slots_[number]->limit))
      StartTerm(number, limit);
  }
  if (std::ranges::none_of(limits, &v1::Limit::per_client)) {
    clients_.reset();
  } else if (!clients_) {
    clients_.emplace(*memory_.clients);
  }
}

void Meters::SetWholeLimits(const std::vector<v1::Limit>& limits, Time now) {
  SetLimits(limits);
  for (const v1::Limit& limit : limits) Publish(IdOf(limit), Allowance::Fixed(RateOf(limit)), now);
}

void Meters::Open(size_t number, const v1::Limit& limit) {
  Slot& slot = slots_[number].emplace(IdOf(limit), limit, Sum(number), Sum(number));
  beaver_meter& meter = memory_.meters[number];
  const bool bandwidth = IsBandwidth(limit);
  BEAVER_STORE(meter.shift, bandwidth ? kShiftOfBytes : kShiftOfCounts);
  BEAVER_STORE(meter.overdraft,
               bandwidth ? kLongestDatagram << kShiftOfBytes : kMostFragments << kShiftOfCounts);
  BEAVER_STORE(meter.typical_flow, 0);
  if (bandwidth && !limit.per_client()) {
    std::vector<beaver_flow_cells*> tables;
    for (beaver_flow_cells* row : memory_.flows) tables.push_back(row + number);
    slot.census.emplace(std::move(tables));
  }
}

// Credit and debts from under another rate could last for any time under this one.
void Meters::StartTerm(size_t number, const v1::Limit& limit) {
  Slot& slot = *slots_[number];
  slot.limit = limit;
  slot.term_starts = true;
  BEAVER_STORE(memory_.meters[number].client_burst_ns,
               static_cast<__u64>(BurstOf(limit) / RateOf(limit) * 1e9));
  if (!limit.per_client()) return;
  for (beaver_client& client : memory_.clients->of) {
    if (BEAVER_LOAD(client.meter) == number + 1) BEAVER_STORE(client.paid_until_ns, 0);
  }
}

size_t Meters::NumberOf(LimitId limit) const {
  return std::ranges::find_if(slots_, [&](const auto& slot) { return slot && slot->id == limit; }) -
         slots_.begin();
}

void Meters::Publish(LimitId limit, const Allowance& allowance, Time now) {
  const size_t number = NumberOf(limit);
  Slot& slot = slots_.at(number).value();
  const bool for_tcp = slot.tcp_may_wait > 0s && slot.limit.burst() == 0;
  if (slot.published == allowance && slot.published_for_tcp == for_tcp && !slot.term_starts) return;
  slot.published_for_tcp = for_tcp;
  beaver_meter& meter = memory_.meters[number];
  const double unit = std::ldexp(1, static_cast<int>(meter.shift));
  const auto stage = [&](uint64_t start, uint64_t base, double rate) {
    const double burst = BurstAt(slot.limit, rate, allowance.slice_rate);
    const double depth = std::max(burst, for_tcp ? rate * Seconds(TcpWaitUnder(slot.limit)) : 0);
    const double cost =
        std::min(0x1p16 * 1e9 / std::max(rate, 1e-9), IsBandwidth(slot.limit) ? 0x1p46 : 0x1p58);
    return beaver_stage{start,
                        base,
                        static_cast<__u64>(rate * unit),
                        static_cast<__u64>(depth * unit),
                        static_cast<__u64>(burst * unit),
                        static_cast<__u64>(cost)};
  };

  const uint64_t start = Microseconds(now);
  const beaver_stage& last =
      *beaver_stage_at(&meter.editions[meter.edition % BEAVER_EDITIONS], start);
  beaver_stage first = stage(start, beaver_allowed(&last, start), allowance.rate);
  if (slot.published) {
    beaver_balance(&meter, first.base, std::min(last.depth, first.depth));
  } else {
    first.base = BEAVER_LOAD(meter.spent) + first.depth;
  }
  const uint64_t second_start = std::max(start, Microseconds(allowance.until));
  const beaver_stage second =
      stage(second_start, beaver_allowed(&first, second_start), allowance.unlent_rate);
  const uint64_t third_start = std::max(second_start, Microseconds(allowance.lent_until));

  beaver_allowance& next = meter.editions[(meter.edition + 1) % BEAVER_EDITIONS];
  Store(next.stages[0], first);
  Store(next.stages[1], second);
  Store(next.stages[2],
        stage(third_start, beaver_allowed(&second, third_start), allowance.slice_rate));
  BEAVER_STORE(meter.edition, meter.edition + 1);
  if (std::exchange(slot.term_starts, false)) BEAVER_STORE(meter.term, meter.term + 1);
  slot.published = allowance;
}

Meters::Totals Meters::Sum(size_t number) const {
  Totals totals;
  for (const beaver_purses* worker : memory_.purses) {
    const beaver_purse& purse = worker->of[number];
    totals.passed += BEAVER_LOAD(purse.passed);
    totals.dropped += BEAVER_LOAD(purse.dropped);
    totals.dropped_tcp += BEAVER_LOAD(purse.dropped_tcp);
    totals.dropped_packets += BEAVER_LOAD(purse.dropped_packets);
  }
  return totals;
}

// A worker may take back a packet that was counted as passed.
Usage Meters::Read(LimitId limit, Nanos since_last) {
  const size_t number = NumberOf(limit);
  Slot& slot = slots_.at(number).value();
  Totals totals = Sum(number);
  totals.passed = std::max(totals.passed, slot.at_last_read.passed);
  const Totals before = std::exchange(slot.at_last_read, totals);
  const bool waits = totals.dropped_tcp != before.dropped_tcp;
  slot.tcp_may_wait =
      waits ? TcpWaitUnder(slot.limit) : std::max<Nanos>(slot.tcp_may_wait - since_last, 0s);
  const bool is_idle = totals.passed == before.passed && slot.tcp_may_wait == 0s;
  const double flows = slot.census ? slot.census->Count(since_last) : 0;
  if (slot.census)
    BEAVER_STORE(memory_.meters[number].typical_flow, static_cast<__u64>(slot.census->typical()));
  return {static_cast<double>(totals.passed - before.passed),
          static_cast<double>(totals.dropped - before.dropped), is_idle ? 0 : flows,
          slot.tcp_may_wait > 0s};
}

Meters::Totals Meters::Count(LimitId limit) const {
  const Slot& slot = slots_.at(NumberOf(limit)).value();
  return {slot.at_last_read.passed - slot.at_start.passed,
          slot.at_last_read.dropped - slot.at_start.dropped,
          slot.at_last_read.dropped_packets - slot.at_start.dropped_packets};
}

// What goes unreported adds up to a thirty-second of a client's limit at most.
ClientCensus::Busiest Meters::BusiestClients(Nanos since_last, size_t view_size) {
  if (!clients_) return {};
  std::array<ClientCensus::Rule, BEAVER_METERS> rules;
  for (size_t number = 0; number < slots_.size(); ++number) {
    const std::optional<Slot>& slot = slots_[number];
    if (!slot || !slot->limit.per_client()) continue;
    rules[number] = {IsBandwidth(slot->limit) ? kFullPacket : 1,
                     RateOf(slot->limit) / 32 / static_cast<double>(view_size)};
  }
  return clients_->Take(rules, since_last);
}

void Meters::SetClientTotals(const gossip::ClientRates& totals) {
  const size_t number = NumberOf(LimitId(totals.limit()));
  if (!clients_ || number == slots_.size() || !slots_[number]->published) return;
  for (int i = 0; i < std::min(totals.clients_size(), totals.rates_size()); ++i)
    clients_->SetTotal(number, {totals.clients(i), totals.rates(i)},
                       slots_[number]->published->rate);
}

}  // namespace beaver::ratelimit
