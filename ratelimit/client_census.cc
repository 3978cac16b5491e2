#include "ratelimit/client_census.h"

#include <algorithm>

#include "ratelimit/demand.h"

namespace beaver::ratelimit {
namespace {

constexpr float kClientMemorySeconds = 3;
constexpr double kMostFactor = 1024;

}  // namespace

ClientCensus::Busiest ClientCensus::Take(const std::array<Rule, BEAVER_METERS>& rules,
                                         Nanos since_last) {
  const auto seconds = static_cast<float>(Seconds(since_last));
  Busiest busiest;
  for (size_t i = 0; i < known_.size(); ++i) {
    beaver_client& client = table_.of[i];
    const uint32_t meter = BEAVER_LOAD(client.meter) - 1;
    if (meter >= rules.size() || rules[meter].event == 0) continue;
    Known& known = known_[i];
    const uint64_t address = BEAVER_LOAD(client.address);
    const uint32_t offered = BEAVER_LOAD(client.offered);
    if (address != known.address || static_cast<int32_t>(offered - known.offered) < 0)
      known = {address};
    const double events = (offered - std::exchange(known.offered, offered)) / rules[meter].event;
    if (known.factor_lasts > 0) {
      known.factor_lasts -= seconds;
      if (known.factor_lasts <= 0) BEAVER_STORE(client.factor, BEAVER_WHOLE_FACTOR);
    }
    // One packet is no rate, and a flood of sources is little else.
    if (known.rate == 0 && (events == 0 || (known.age == 0 && events <= 1))) {
      known.age = std::min(known.age + seconds, kClientMemorySeconds);
      continue;
    }
    known.age = std::min(known.age + seconds, kClientMemorySeconds);
    known.rate = rules[meter].event * SmoothRate(known.rate / rules[meter].event, events, seconds,
                                                 std::min(seconds / known.age, 1.0F));
    if (known.rate >= rules[meter].least_rate) busiest[meter].push_back({address, known.rate});
  }
  for (std::vector<ClientRate>& clients : busiest) {
    const auto end = clients.begin() + std::min(clients.size(), kMostReported);
    std::ranges::partial_sort(clients, end, std::greater(), &ClientRate::rate);
    clients.erase(end, clients.end());
  }
  return busiest;
}

void ClientCensus::SetTotal(size_t meter, const ClientRate& total, double allowed_rate) {
  const size_t first = beaver_first_way(&table_, meter, total.client);
  for (size_t i = first; i < first + BEAVER_CLIENT_WAYS; ++i) {
    beaver_client& client = table_.of[i];
    Known& known = known_[i];
    if (known.address != total.client || known.rate == 0 ||
        BEAVER_LOAD(client.address) != total.client || BEAVER_LOAD(client.meter) != meter + 1) {
      continue;
    }
    const double factor =
        total.rate > allowed_rate ? std::clamp<double>(total.rate / known.rate, 1, kMostFactor) : 1;
    BEAVER_STORE(client.factor, static_cast<__u64>(factor * BEAVER_WHOLE_FACTOR));
    known.factor_lasts = kClientMemorySeconds;
  }
}

}  // namespace beaver::ratelimit
