// What the examples share. Each has a service, whose state is a table of numbers, and a scenario,
// which runs clients against it and judges what three ways of taking a snapshot show.
#pragma once

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <chrono>
#include <functional>
#include <map>
#include <random>
#include <string>
#include <thread>
#include <utility>
#include <vector>

namespace example {

using namespace std::chrono_literals;

inline constexpr int kBackends = 3;

using State = std::map<std::string, int64_t>;  // A key has no white space.
using Cut = std::vector<State>;                // One for each backend.

// The sums over all backends.
State Total(const Cut& cut);

// ---- On each backend.

struct Request {
  std::string verb;
  std::string key;
  int64_t number = 0;
};

// Runs a change to the state inside libbeaver's guard.
using Update = std::function<void(const std::function<void(State&)>&)>;
using Handler = int64_t (*)(const Request& request, const Update& update);

[[noreturn]] void Serve(int backend, Handler handler);

// ---- Outside.

// Reaches each backend through the VIP, by a flow that the SLBs hash to it. For one thread.
class Client {
 public:
  Client();
  Client(const Client&) = delete;
  Client& operator=(const Client&) = delete;
  ~Client();

  int64_t Call(int backend, const Request& request) const;
  int Random(int below) { return static_cast<int>(random_() % below); }

 private:
  std::array<int, kBackends> flows_{-1, -1, -1};
  std::mt19937 random_{std::random_device()()};
};

// Empties the service, and then runs `step(client, its number)` in a loop on each of some threads.
class Crowd {
 public:
  Crowd(int size, const std::function<void(Client&, int)>& step);

  void Disperse();  // Each thread ends after its step.
  bool gone() const { return running_ == 0; }

 private:
  std::atomic<int> running_;
  std::vector<std::jthread> threads_;
};

enum class Method : uint8_t { kPolling, kLaiYang, kBeaver };
inline constexpr std::array kMethods = {Method::kPolling, Method::kLaiYang, Method::kBeaver};
const char* Name(Method method);

inline constexpr int kSnapshots = 500;  // For each method, at 200 a second.

// Passes snapshots to `examine`, with their numbers from 1, until it returns false.
void Observe(Method method, const std::function<bool(const Cut&, int)>& examine);

// Says so if a baseline made none, and returns whether Beaver made none.
bool Conclude(const std::map<Method, int64_t>& mistakes);

struct Example {
  Handler handler;
  bool (*scenario)();  // Returns whether Beaver did what it promises.
};

Example Bots();
Example GarbageCollection();
Example InFlight();
Example Deadlock();

}  // namespace example
