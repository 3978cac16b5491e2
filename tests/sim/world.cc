#include "tests/sim/world.h"

#include <algorithm>

namespace beaver::sim {

Scenario Scenario::Random(uint64_t seed) {
  std::mt19937_64 random(seed);
  const auto pick = [&](auto... options) {
    return std::array{options...}[random() % sizeof...(options)];
  };
  Scenario scenario{.seed = seed};
  scenario.slbs = pick(1, 2, 3, 5, 8);
  scenario.workers = pick(1, 2, 4);
  scenario.backends = pick(2, 3, 4, 6);
  scenario.clients = pick(1, 2, 4);
  scenario.tau_min = pick(33us, 60us, 200us);
  scenario.mode = random() % 4 == 0 ? v1::SWITCH_MODE_IMMEDIATE : v1::SWITCH_MODE_SCHEDULED;
  scenario.rate = scenario.mode == v1::SWITCH_MODE_IMMEDIATE ? pick(500, 5000)
                                                             : pick(100, 10'000, 65'536, 400'000);
  scenario.allow_partial = random() % 2 == 0;
  scenario.control_jitter = pick(5us, 20us, 100us);
  scenario.loss = pick(0.0, 0.01, 0.1);
  scenario.bypass = pick(0.0, 0.0, 0.0002);
  scenario.failed_saves = pick(0.0, 0.0, 0.0001);
  scenario.mishap_interval = pick(30ms, 100ms, 300ms);
  if (random() % 3 != 0) scenario.recorders.insert(kApp);
  if (random() % 3 != 0) scenario.recorders.insert(kCommand);
  scenario.stated = random() % 3 != 0;
  scenario.tiers = scenario.stated && random() % 3 == 0;
  if (random() % 4 == 0) scenario.watched = {*scenario.recorders.begin()};
  scenario.snapshot_interval = pick(20ms, 100ms, 1000ms);
  scenario.removal_delay = pick(0ms, 20ms, 500ms);
  scenario.lost_recorders = pick(0.0, 0.3);
  scenario.stall_interval = pick(0ms, 50ms, 200ms);
  scenario.stalled_orders = pick(0.0, 0.2);
  scenario.ships = seed % 3 == 0;
  if (scenario.ships && random() % 2 == 0) scenario.rate = 10;  // So slow that it gives way.
  return scenario;
}

Report Simulate(const Scenario& scenario) { return World(scenario).Run(); }

World::World(const Scenario& scenario) : scenario_(scenario), random_(scenario.seed) {
  controller_.emplace(*this);
  for (int i = 0; i < scenario.slbs; ++i) slbs_.emplace_back(*this, i);
  for (int i = 0; i < scenario.backends; ++i) backends_.emplace_back(*this, i);
}

Report World::Run() {
  controller_->Start();
  for (Node* node : nodes_) node->Connect();
  for (int i = 0; i < scenario_.clients; ++i) ToClient({VectorClock(backends_.size())});
  NowAndThen(scenario_.mishap_interval, [this] { Mishap(); });
  NowAndThen(scenario_.snapshot_interval, [this] { controller_->TakeOneSnapshot(); });
  NowAndThen(scenario_.stall_interval,
             [this] { backends_[Below(backends_.size())].StallStream(); });
  while (!events_.empty() && events_.front().time < scenario_.duration) {
    std::pop_heap(events_.begin(), events_.end());
    const Event event = std::move(events_.back());
    events_.pop_back();
    now_ = event.time;
    event.action();
  }
  return controller_->report();
}

void World::After(Nanos delay, std::function<void()> action) {
  events_.push_back({now_ + std::max(delay, 0ns), ++event_count_, std::move(action)});
  std::push_heap(events_.begin(), events_.end());
}

// Most are right at the limit, where a bound is most likely to break.
Clock World::NewClock() {
  constexpr int64_t kLimit = 100;
  const int64_t ppm =
      std::array{-kLimit, kLimit, static_cast<int64_t>(Below(2 * kLimit)) - kLimit}[Below(3)];
  return {1s + UpTo(1000h), ppm};
}

uint16_t World::Register(Node& node) {
  nodes_.push_back(&node);
  return nodes_.size();
}

void World::Carry(const Datagram& datagram, const std::function<void(const Datagram&)>& deliver) {
  const Datagram decoded = std::get<Datagram>(Decode(Encode(datagram)));
  for (int copies = Chance(scenario_.loss) ? 2 : 1; copies > 0; --copies) {
    if (Chance(scenario_.loss)) continue;
    const Nanos delay =
        kHop + UpTo(scenario_.control_jitter) + (Chance(scenario_.loss) ? UpTo(30ms) : 0ns);
    After(delay, [deliver, decoded] { deliver(decoded); });
  }
}

void World::CarryOnStream(Nanos& last, std::function<void()> deliver) {
  last = std::max(last, now_ + 20us + UpTo(200us));
  After(last - now_, std::move(deliver));
}

// With the hop from the SLB to the backend, the quickest loop takes exactly tau_min.
void World::ToClient(Token token) {
  token.hops = 0;
  if (Chance(scenario_.bypass)) {
    After(HopTime(), [this, token = std::move(token)]() mutable {
      backends_[Below(backends_.size())].Deliver(std::move(token), std::nullopt);
    });
    return;
  }
  const Nanos thinking = Chance(0.8) ? 0ns : UpTo(4 * scenario_.tau_min);
  After(scenario_.tau_min - kHop + thinking, [this, token = std::move(token)]() mutable {
    AnySlb().Forward(std::move(token), std::nullopt);
  });
}

// The client tries again.
void World::Lose(Token token) {
  After(500us, [this, token = std::move(token)]() mutable { ToClient(std::move(token)); });
}

void World::NowAndThen(Nanos interval, const std::function<void()>& action) {
  if (interval == 0ns) return;
  After(UpTo(2 * interval), [this, interval, action] {
    action();
    NowAndThen(interval, action);
  });
}

void World::Mishap() {
  const Nanos time = UpTo(Chance(0.5) ? 1ms : 40ms);
  Node& node = *nodes_[Below(nodes_.size())];
  const std::array<std::function<void()>, 8> mishaps = {
      [&] { node.Pause(time); },           [&] { node.Crash(time); },
      [&] { node.Partition(time); },       [&] { AnySlb().PauseWorker(time); },
      [&] { controller_->Pause(time); },   [&] { controller_->Crash(time); },
      [&] { controller_->Reconfigure(); }, [&] { controller_->TakeOneSnapshot(); }};
  mishaps[Below(mishaps.size())]();
}

}  // namespace beaver::sim
