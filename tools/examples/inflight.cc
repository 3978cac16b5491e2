// Counts the requests in flight, as one would to size a service. There is one client, and it waits
// for each answer, so the true number is never above one.

#include "tools/examples/example.h"

namespace example {
namespace {

int64_t WorkAWhile(const Request& request, const Update& update) {
  update([](State& state) { ++state["in_flight"]; });
  std::this_thread::sleep_for(request.number *
                              1us);  // Outside the guard, so a snapshot can fall here.
  update([](State& state) { --state["in_flight"]; });
  return 0;
}

bool RunInFlight() {
  constexpr int kRounds = 2 * kSnapshots;
  fmt::print("How many requests {} snapshots saw in flight, from a client with one at a time.\n\n",
             kRounds);
  constexpr const char* kRow = "{:<9} {:>6} {:>6} {:>13}\n";
  fmt::print(kRow, "METHOD", "NONE", "ONE", "TWO OR THREE");
  std::map<Method, int64_t> mistakes;
  bool busy = true;
  for (const Method method : kMethods) {
    const Crowd crowd(1, [](Client& client, int) {
      client.Call(client.Random(kBackends), {"work", "", client.Random(1000)});
    });
    std::array<int, 3> seen{};
    Observe(method, [&](const Cut& cut, int count) {
      ++seen.at(std::min<int64_t>(Total(cut)["in_flight"], 2));
      return count < kRounds;
    });
    fmt::print(kRow, Name(method), seen[0], seen[1], seen[2]);
    mistakes[method] = seen[2];
    busy = busy && seen[1] > 0;
  }
  fmt::print("\n");
  return Conclude(mistakes) && busy;
}

}  // namespace

Example InFlight() { return {WorkAWhile, RunInFlight}; }

}  // namespace example
