#include "controller/rounds/in_flight.h"

#include <map>
#include <set>

namespace beaver::controller {

void AddInFlight(v1::Snapshot& snapshot) {
  std::set<std::string> backends;
  for (const v1::BackendResult& backend : snapshot.backends()) backends.insert(backend.name());

  struct Totals {
    uint64_t sent = 0;  // Unsigned, so that whatever a program counts wraps and does no harm.
    uint64_t received = 0;
  };
  using Route = std::array<std::string, 3>;  // Channel, from, to.
  std::map<Route, Totals> routes;
  for (const v1::BackendResult& backend : snapshot.backends()) {
    for (const v1::RecorderResult& recorder : backend.recorders()) {
      for (const auto& [peer, amount] : recorder.counters().sent()) {
        routes[backends.contains(peer) ? Route{"", backend.name(), peer} : Route{peer}].sent +=
            amount;
      }
      for (const auto& [peer, amount] : recorder.counters().received()) {
        routes[backends.contains(peer) ? Route{"", peer, backend.name()} : Route{peer}].received +=
            amount;
      }
    }
  }
  for (const auto& [route, totals] : routes) {
    v1::InFlight& entry = *snapshot.add_in_flight();
    entry.set_channel(route[0]);
    entry.set_from(route[1]);
    entry.set_to(route[2]);
    entry.set_sent(static_cast<int64_t>(totals.sent));
    entry.set_received(static_cast<int64_t>(totals.received));
    entry.set_amount(static_cast<int64_t>(totals.sent - totals.received));
  }
}

}  // namespace beaver::controller
