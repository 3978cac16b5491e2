#include "tests/limit_sim/world.h"

#include <fmt/ranges.h>

#include <numeric>
#include <unordered_set>

#include "common/numbers.h"

namespace beaver::limit_sim {
namespace {

using ratelimit::Keyring;
using ratelimit::Time;
namespace gossip = v1::gossip;

constexpr const char* kTeam = "web/in";
constexpr size_t kIpAndUdp = 28;

// A datagram names its sender, and is as long as a sealed one.
class PlainSealer : public ratelimit::Sealer {
 public:
  explicit PlainSealer(Incarnation self) : self_(self) {}

  bool Learn(const gossip::Card& card, Time /*now*/) override {
    known_.insert(card.incarnation());
    return true;
  }

  std::string Seal(Incarnation to, const gossip::Datagram& datagram) override {
    if (!known_.contains(to.value())) return "";
    std::string bytes(Keyring::kOverhead, '\0');
    StoreBig(reinterpret_cast<uint8_t*>(bytes.data()), self_.value());
    datagram.AppendToString(&bytes);
    return bytes;
  }

  std::variant<Opened, DatagramDrop> Open(std::string_view bytes) override {
    Opened opened{Incarnation(LoadBig<uint64_t>(reinterpret_cast<const uint8_t*>(bytes.data())))};
    if (!known_.contains(opened.from.value())) return DatagramDrop::kWrongIncarnation;
    bytes.remove_prefix(Keyring::kOverhead);
    opened.datagram.ParseFromArray(bytes.data(), static_cast<int>(bytes.size()));
    return opened;
  }

 private:
  Incarnation self_;
  std::unordered_set<uint64_t> known_;
};

}  // namespace

struct World::Node {
  bool up() const { return limiters || server; }

  Nanos clock_offset;
  double clock_rate = 1;
  int side = 0;
  gossip::Card card;
  std::optional<PlainSealer> sealer;
  std::optional<ratelimit::LimiterSet> limiters;
  std::optional<ratelimit::Server> server;
  std::shared_ptr<ratelimit::Meters> meters;
  gossip::SavedLoans saved;
  bool leaving = false;
  Nanos next_introductions{};
  Nanos next_renewals{};
  double demand = 0;
  uint64_t passed = 0;
  uint64_t sent_bytes = 0;
};

World::World(const Setup& setup) : setup_(setup) {
  for (int node = 0; node < size(); ++node) {
    nodes_.push_back(std::make_unique<Node>());
    nodes_.back()->clock_offset = 1h + 1us * (random_() % 1'000'000'000);
    nodes_.back()->clock_rate = std::uniform_real_distribution(0.999, 1.001)(random_);
  }
  for (int node = 0; node < size(); ++node) Start(node);
}

World::~World() = default;

Time World::ClockOf(int node) const {
  return Time(nodes_[node]->clock_offset +
              std::chrono::duration_cast<Nanos>(now_ * nodes_[node]->clock_rate));
}

void World::SetDemand(int limiter, double demand) { nodes_[limiter]->demand = demand; }

void World::SetAllDemand(double demand) {
  for (int limiter = 0; limiter < setup_.limiters; ++limiter)
    SetDemand(limiter, demand / setup_.limiters);
}

void World::Cut(int a, int b) {
  CutOneWay(a, b);
  CutOneWay(b, a);
}

void World::Isolate(const std::vector<int>& nodes) {
  ++sides_;
  for (const int node : nodes) nodes_[node]->side = sides_;
}

void World::Heal() {
  cuts_.clear();
  for (const auto& node : nodes_) node->side = 0;
}

bool World::Passes(int from, int to) const {
  return nodes_[from]->side == nodes_[to]->side && !cuts_.contains({from, to});
}

bool World::IsUp(int node) const { return nodes_[node]->up(); }

void World::Crash(int node) {
  Node& it = *nodes_[node];
  if (it.limiters) it.saved = it.limiters->Loans(ClockOf(node));
  it.limiters.reset();
  it.server.reset();
}

void World::StopCleanly(int limiter) {
  nodes_[limiter]->leaving = true;
  nodes_[limiter]->limiters->Leave(false, ClockOf(limiter));
}

void World::Start(int node) {
  Node& it = *nodes_[node];
  Crash(node);
  const bool is_server = node >= setup_.limiters;
  const Incarnation self((random_() >> 12) + 1);
  runs_[self] = node;
  it.card.set_incarnation(self.value());
  it.card.set_name(is_server ? fmt::format("controller{}", node - setup_.limiters)
                             : fmt::format("slb{:04}", node));
  it.card.set_kind(is_server ? gossip::Card::KIND_CONTROLLER : gossip::Card::KIND_SLB);
  it.card.set_endpoint(fmt::format("198.18.{}.{}:7441", node / 256, node % 256));
  it.card.set_public_key(std::string(32, 'k'));
  it.sealer.emplace(self);
  it.leaving = false;
  it.next_introductions = it.next_renewals = now_;
  if (is_server) {
    it.server.emplace(self, it.card.name(), *it.sealer);
  } else {
    it.limiters.emplace(self, *it.sealer, setup_.servers, it.saved);
    Rejoin(node);
  }
  Schedule(now_ + 1us * (random_() % 100'000), node);
}

void World::Rejoin(int limiter) {
  v1::Limit limit;
  limit.set_name("flood");
  limit.set_kind(v1::LIMIT_KIND_PACKETS);
  limit.set_amount(setup_.limit);
  limit.set_seconds(1);
  limit.set_available_on_partition(setup_.available);
  Node& it = *nodes_[limiter];
  it.meters = std::make_shared<ratelimit::Meters>(ratelimit::MeterMemory::Allocate(1, random_()));
  const ratelimit::TeamPlan plan{kTeam,
                                 {limit},
                                 static_cast<size_t>(setup_.limiters),
                                 static_cast<size_t>(limiter),
                                 setup_.interval};
  it.limiters->SetTeams({{plan, it.meters}}, ClockOf(limiter));
}

void World::Schedule(Nanos time, int node, std::shared_ptr<std::string> datagram) {
  events_.push(
      {time, ++order_, node, Incarnation(nodes_[node]->card.incarnation()), std::move(datagram)});
}

// As the Introducer does it. A call needs the link both ways, and may be lost.
void World::Introduce(int node) {
  Node& it = *nodes_[node];
  if (now_ < it.next_introductions) return;
  it.next_introductions = now_ + 500ms;
  const bool renews = now_ >= it.next_renewals;
  if (renews) it.next_renewals = now_ + 1min;
  for (int place = 0; place < setup_.servers; ++place) {
    const int other = ServerNode(place);
    Node& server = *nodes_[other];
    const bool heard = it.server ? it.server->IsNeighbor(Incarnation(server.card.incarnation()))
                                 : it.limiters->Hears(place, ClockOf(node));
    if (other == node || (heard && !renews) || !server.up() || !Passes(node, other) ||
        !Passes(other, node) || std::bernoulli_distribution(loss_)(random_)) {
      continue;
    }
    server.server->Introduce(it.card, "", ClockOf(other));
    if (it.server) it.server->Introduce(server.card, "", ClockOf(node));
    if (it.limiters) it.limiters->SetServer(place, server.card, ClockOf(node));
  }
}

void World::Handle(const Event& event) {
  Node& it = *nodes_[event.node];
  if (!it.up() || event.run.value() != it.card.incarnation()) return;
  const Time now = ClockOf(event.node);
  if (event.datagram) {
    if (it.server) it.server->OnDatagram(*event.datagram, now);
    if (it.limiters) it.limiters->OnDatagram(*event.datagram, now);
    return Flush(event.node);
  }
  Introduce(event.node);
  if (it.server) it.server->Poll(now);
  if (it.limiters) it.limiters->Poll(now);
  Schedule(now_ + (it.server ? ratelimit::Server::kPollInterval : it.limiters->next_poll() - now) +
               200us,
           event.node);
  const bool leaves = it.leaving && it.limiters->settled();
  if (leaves) it.limiters->SayFarewell();
  Flush(event.node);
  if (leaves) Crash(event.node);
}

void World::Flush(int node) {
  Node& it = *nodes_[node];
  for (ratelimit::Sealed& sealed :
       it.server ? it.server->TakeOutput() : it.limiters->TakeOutput()) {
    it.sent_bytes += sealed.bytes.size() + kIpAndUdp;
    largest_datagram_ = std::max(largest_datagram_, sealed.bytes.size());
    const int to = runs_.at(sealed.to);
    if (!Passes(node, to) || nodes_[to]->card.incarnation() != sealed.to.value() ||
        std::bernoulli_distribution(loss_)(random_)) {
      continue;
    }
    Schedule(now_ + setup_.latency + Nanos(random_() % setup_.latency.count()), to,
             std::make_shared<std::string>(std::move(sealed.bytes)));
  }
}

// Packets come at random, as those of many clients do.
void World::OfferTraffic() {
  uint64_t& passed = passed_.emplace_back();
  for (int limiter = 0; limiter < setup_.limiters; ++limiter) {
    Node& it = *nodes_[limiter];
    if (it.demand == 0) continue;
    const double mean = it.demand * setup_.limit * ratelimit::Seconds(kStep);
    const uint64_t now = ClockOf(limiter).time_since_epoch() / 1us;
    beaver_purse* purse = it.meters->memory().purses[0]->of;
    for (int count = std::poisson_distribution(mean)(random_); count > 0; --count) {
      if (beaver_is_covered(it.meters->memory().meters, purse, 1) ||
          beaver_draw(it.meters->memory().meters, purse, 1, false, now)) {
        beaver_count_passed(purse, 1);
        ++passed;
        ++it.passed;
      } else {
        beaver_count_dropped(purse, 1, false);
        ++dropped_;
      }
    }
  }
}

void World::Run(Nanos time) {
  run_start_ = passed_.size();
  dropped_ = 0;
  for (const auto& node : nodes_) node->passed = node->sent_bytes = 0;
  for (int64_t steps = time / kStep; steps > 0; --steps) {
    const Nanos end = now_ + kStep;
    while (!events_.empty() && events_.top().time < end) {
      const Event event = events_.top();
      events_.pop();
      now_ = event.time;
      Handle(event);
    }
    now_ = end;
    OfferTraffic();
  }
}

double World::Delivered(Nanos last) const {
  return std::accumulate(passed_.end() - last / kStep, passed_.end(), 0.0) / setup_.limit /
         ratelimit::Seconds(last);
}

double World::DeliveredAt(int limiter) const {
  return static_cast<double>(nodes_[limiter]->passed) / setup_.limit /
         ratelimit::Seconds(kStep * (passed_.size() - run_start_));
}

double World::WorstTwoSeconds() const {
  constexpr size_t kWindow = 2s / kStep;
  uint64_t sum = 0;
  uint64_t worst = 0;
  for (size_t i = 0; i < passed_.size(); ++i) {
    sum += passed_[i] - (i >= kWindow ? passed_[i - kWindow] : 0);
    worst = std::max(worst, sum);
  }
  return static_cast<double>(worst) / 2 / setup_.limit;
}

std::optional<Nanos> World::TimeToSettle(double wanted) const {
  constexpr size_t kWindow = 500ms / kStep;
  size_t start = passed_.size() - kWindow + 1;
  for (; start > run_start_; --start) {
    const auto first = passed_.begin() + start - 1;
    const double rate = std::accumulate(first, first + kWindow, 0.0) * 2 / setup_.limit;
    if (std::abs(rate - wanted) > 0.05 * wanted) break;
  }
  if (start + kWindow > passed_.size()) return std::nullopt;
  return kStep * (start - run_start_);
}

v1::LimiterStatus World::StatusOf(int limiter) const {
  return nodes_[limiter]->limiters->Status(ClockOf(limiter)).at(kTeam);
}

std::string World::Views() const {
  std::vector<std::pair<std::string, std::vector<int>>> views;
  for (int limiter = 0; limiter < setup_.limiters; ++limiter) {
    if (!IsUp(limiter)) continue;
    const std::string view = StatusOf(limiter).view();
    const auto known =
        std::ranges::find_if(views, [&](const auto& entry) { return entry.first == view; });
    (known != views.end() ? *known : views.emplace_back(view, std::vector<int>()))
        .second.push_back(limiter);
  }
  std::vector<std::string> parts;
  for (const auto& [view, members] : views) {
    const bool whole = view.empty() || StatusOf(members.front()).view_size() == members.size();
    parts.push_back(fmt::format("{}{}{}", view.empty() ? "panic " : "", fmt::join(members, " "),
                                whole ? "" : " and more"));
  }
  return fmt::format("{}", fmt::join(parts, " | "));
}

std::pair<double, double> World::BytesSent() const {
  const double seconds = ratelimit::Seconds(kStep * (passed_.size() - run_start_));
  double sum = 0;
  double most = 0;
  for (int limiter = 0; limiter < setup_.limiters; ++limiter) {
    sum += nodes_[limiter]->sent_bytes / seconds;
    most = std::max(most, nodes_[limiter]->sent_bytes / seconds);
  }
  return {sum / setup_.limiters, most};
}

}  // namespace beaver::limit_sim
