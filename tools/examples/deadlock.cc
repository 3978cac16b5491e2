// Finds deadlocks among reservation servers. A trip reserves two seats, in any order, and releases
// both. The detector looks for a cycle in the graph of which client waits for which, and aborts one
// trip of it. An inconsistent cut can join waits that never overlapped into a phantom cycle.

#include <mutex>
#include <set>

#include "tools/examples/example.h"

namespace example {
namespace {

constexpr int kTravellers = 4;
constexpr int kSeats = 9;  // Seat n is on backend n % 3.

enum Answer : uint8_t { kGranted, kWait, kAborted };

// A trip's number is its client's, plus a multiple of kTravellers.
using Trip = int64_t;
using Waits = std::map<int64_t, std::pair<Trip, int64_t>>;  // By client: its trip, and for whom.

// The state has "owner/SEAT" and "waits/TRIP", and "aborted/TRIP" until the trip asks again.
int64_t Reserve(const Request& request, const Update& update) {
  Answer answer = kGranted;
  update([&](State& state) {
    const std::string owner = "owner/" + request.key;
    const std::string trip = std::to_string(request.number);
    if (request.verb == "release") {
      state.erase(owner);
    } else if (request.verb == "abort") {
      if (state.erase("waits/" + trip) != 0) state["aborted/" + trip] = 1;
    } else if (state.erase("aborted/" + trip) != 0) {
      answer = kAborted;
    } else if (state.emplace(owner, request.number).second) {
      state.erase("waits/" + trip);
    } else {
      state["waits/" + trip] = std::stoi(request.key);
      answer = kWait;
    }
  });
  return answer;
}

// The trips on a cycle through `start`, if there is one.
std::set<Trip> CycleThrough(int64_t start, const Waits& waits) {
  std::set<Trip> trips;
  for (auto at = waits.find(start); at != waits.end() && trips.insert(at->second.first).second;
       at = waits.find(at->second.second)) {
    if (at->second.second == start) return trips;
  }
  return {};
}

Waits WaitsIn(const Cut& cut) {
  Waits waits;
  for (const State& state : cut) {
    for (const auto& [key, seat] : state) {
      const auto owner = state.find(fmt::format("owner/{}", seat));
      if (!key.starts_with("waits/") || owner == state.end()) continue;
      const Trip trip = std::stoll(key.substr(key.find('/') + 1));
      waits[trip % kTravellers] = {trip, owner->second % kTravellers};
    }
  }
  return waits;
}

// The clients, who note each deadlock as they walk into it.
class Travellers {
 public:
  void Book(Client& client, int number) {
    const Trip trip = ++trips_ * kTravellers + number;
    const int first = client.Random(kSeats);
    const int second = (first + 1 + client.Random(kSeats - 1)) % kSeats;
    std::vector<int> held;
    for (const int seat : {first, second}) {
      if (!Take(client, trip, seat)) break;
      held.push_back(seat);
    }
    booked_ += held.size() == 2 ? 1 : 0;
    for (const int seat : held) {
      Note([&] { holders_.erase(seat); });
      client.Call(seat % kBackends, {"release", std::to_string(seat), trip});
    }
  }

  bool WereDeadlocked(const std::set<Trip>& trips) {
    const std::lock_guard lock(mutex_);
    return deadlocks_.contains(trips);
  }
  size_t deadlocks() const { return deadlocks_.size(); }  // Once they have all gone.
  int64_t booked() const { return booked_; }

 private:
  bool Take(const Client& client, Trip trip, int seat) {
    Note([&] { wanted_[trip] = seat; }, trip % kTravellers);
    int64_t answer = kWait;
    while (answer == kWait)
      answer = client.Call(seat % kBackends, {"lock", std::to_string(seat), trip});
    Note([&] {
      wanted_.erase(trip);
      if (answer == kGranted) holders_[seat] = trip;
    });
    return answer == kGranted;
  }

  // A deadlock can only begin as a client starts to wait.
  void Note(const std::function<void()>& change, int64_t waiter = -1) {
    const std::lock_guard lock(mutex_);
    change();
    Waits waits;
    for (const auto& [trip, seat] : wanted_) {
      if (holders_.contains(seat)) waits[trip % kTravellers] = {trip, holders_[seat] % kTravellers};
    }
    if (const std::set<Trip> cycle = CycleThrough(waiter, waits); !cycle.empty())
      deadlocks_.insert(cycle);
  }

  std::atomic<int64_t> trips_ = 0;
  std::atomic<int64_t> booked_ = 0;
  std::mutex mutex_;
  std::map<int, Trip> holders_;
  std::map<Trip, int> wanted_;
  std::set<std::set<Trip>> deadlocks_;
};

// Prints a row, and returns the mistakes.
int64_t Detect(Method method, const char* row) {
  Travellers travellers;
  Crowd crowd(kTravellers, std::bind_front(&Travellers::Book, &travellers));
  const Client detector;
  const auto start = std::chrono::steady_clock::now();
  std::set<std::set<Trip>> seen;  // A later snapshot may show a cycle that is already broken.
  size_t found = 0;
  Observe(method, [&](const Cut& cut, int count) {
    const Waits waits = WaitsIn(cut);
    for (const auto& [client, wait] : waits) {
      const std::set<Trip> cycle = CycleThrough(client, waits);
      if (cycle.size() < 2 || !seen.insert(cycle).second) continue;
      found += travellers.WereDeadlocked(cycle) ? 1 : 0;
      for (int backend = 0; backend < kBackends; ++backend)
        detector.Call(backend, {"abort", "", *cycle.rbegin()});
    }
    if (count == 2 * kSnapshots) crowd.Disperse();
    return !crowd.gone();
  });
  const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start;
  fmt::print(fmt::runtime(row), Name(method), travellers.deadlocks(), found, seen.size() - found,
             std::lround(static_cast<double>(travellers.booked()) / elapsed.count()));
  if (travellers.deadlocks() == 0) throw std::runtime_error("no deadlock arose");
  return static_cast<int64_t>(seen.size() - found + travellers.deadlocks() - found);
}

bool RunDetector() {
  fmt::print("{} clients book pairs of {} seats.\n\n", kTravellers, kSeats);
  constexpr const char* kRow = "{:<9} {:>10} {:>6} {:>9} {:>15}\n";
  fmt::print(kRow, "METHOD", "DEADLOCKS", "FOUND", "PHANTOMS", "TRIPS A SECOND");
  std::map<Method, int64_t> mistakes;
  for (const Method method : kMethods) mistakes[method] = Detect(method, kRow);
  fmt::print("\n");
  return Conclude(mistakes);
}

}  // namespace

Example Deadlock() { return {Reserve, RunDetector}; }

}  // namespace example
