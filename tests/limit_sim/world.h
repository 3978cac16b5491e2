// Runs the limiters and membership servers that ship, and their meters, on a simulated network and
// clock. Only the cryptography is left out; its bytes are still counted.
#pragma once

#include <queue>
#include <random>
#include <set>

#include "ratelimit/limiter_set.h"
#include "ratelimit/server.h"

namespace beaver::limit_sim {

struct Setup {
  int limiters = 6;
  int servers = 3;
  uint64_t seed = 1;
  uint64_t limit = 20'000;  // Packets a second.
  bool available = false;
  Nanos latency = 1ms;  // Each datagram takes up to twice this.
  Nanos interval = 100ms;
};

// Limiters are the nodes from 0, and servers those after them.
class World {
 public:
  static constexpr Nanos kStep = 10ms;

  explicit World(const Setup& setup);
  ~World();

  int ServerNode(int server) const { return setup_.limiters + server; }
  int size() const { return setup_.limiters + setup_.servers; }

  // In limits.
  void SetDemand(int limiter, double demand);
  void SetAllDemand(double demand);
  void SetLoss(double chance) { loss_ = chance; }
  void CutOneWay(int from, int to) { cuts_.emplace(from, to); }
  void Cut(int a, int b);
  // From all other nodes.
  void Isolate(const std::vector<int>& nodes);
  void Heal();
  // A limiter's meters go on, as a backend's do.
  void Crash(int node);
  void StopCleanly(int limiter);
  void Start(int node);
  // As when its limit is removed, and set again at once.
  void Rejoin(int limiter);
  bool IsUp(int node) const;

  void Run(Nanos time);

  // These are in limits, by what the meters have passed.
  double Delivered(Nanos last) const;
  double DeliveredAt(int limiter) const;  // During the last Run.
  double WorstTwoSeconds() const;
  // How long after the last Run's start every half second was within 5 % of `wanted`.
  std::optional<Nanos> TimeToSettle(double wanted) const;
  uint64_t dropped() const { return dropped_; }  // During the last Run.

  // As in "0 1 | 2 3 | panic 4".
  std::string Views() const;
  v1::LimiterStatus StatusOf(int limiter) const;
  // Each second of the last Run, with IP's and UDP's headers: the mean and the most of any limiter.
  std::pair<double, double> BytesSent() const;
  size_t largest_datagram() const { return largest_datagram_; }

 private:
  struct Node;
  struct Event {
    bool operator>(const Event& other) const {
      return std::pair(time, order) > std::pair(other.time, other.order);
    }

    Nanos time;
    uint64_t order;
    int node;
    Incarnation run;
    std::shared_ptr<std::string> datagram;  // Null for a poll.
  };

  bool Passes(int from, int to) const;
  ratelimit::Time ClockOf(int node) const;
  void Schedule(Nanos time, int node, std::shared_ptr<std::string> datagram = nullptr);
  void Handle(const Event& event);
  void Flush(int node);
  void Introduce(int node);
  void OfferTraffic();

  const Setup setup_;
  std::mt19937_64 random_{setup_.seed};
  std::vector<std::unique_ptr<Node>> nodes_;
  std::map<Incarnation, int> runs_;
  std::priority_queue<Event, std::vector<Event>, std::greater<>> events_;
  uint64_t order_ = 0;
  Nanos now_{};
  double loss_ = 0;
  std::set<std::pair<int, int>> cuts_;
  int sides_ = 0;
  std::vector<uint64_t> passed_;  // In each step.
  size_t run_start_ = 0;
  uint64_t dropped_ = 0;
  size_t largest_datagram_ = 0;
};

}  // namespace beaver::limit_sim
