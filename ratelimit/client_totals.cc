#include "ratelimit/client_totals.h"

#include <algorithm>
#include <cmath>

namespace beaver::ratelimit {

gossip::ClientRates ClientTotals::Add(Incarnation reporter, const gossip::ClientRates& report,
                                      Time until) {
  constexpr size_t kMostClients = 65536;
  gossip::ClientRates totals;
  totals.set_limit(report.limit());
  for (int i = 0; i < std::min(report.clients_size(), report.rates_size()); ++i) {
    const std::pair key(report.limit(), report.clients(i));
    if (!std::isfinite(report.rates(i)) || report.rates(i) < 0 ||
        (reports_.size() >= kMostClients && !reports_.contains(key))) {
      continue;
    }
    std::vector<Report>& all = reports_[key];
    std::erase_if(all, [&](const Report& old) { return old.reporter == reporter; });
    all.push_back({reporter, report.rates(i), until});
    float total = 0;
    for (const Report& each : all) total += each.rate;
    totals.add_clients(report.clients(i));
    totals.add_rates(total);
  }
  return totals;
}

void ClientTotals::Expire(Time now) {
  for (auto entry = reports_.begin(); entry != reports_.end();) {
    std::erase_if(entry->second, [&](const Report& report) { return report.until <= now; });
    entry = entry->second.empty() ? reports_.erase(entry) : std::next(entry);
  }
}

}  // namespace beaver::ratelimit
