#include "controller/cluster/leadership_driver.h"

#include <spdlog/spdlog.h>

#include "common/rpc/rpc.h"

namespace beaver::controller {
namespace {

constexpr Nanos kFollowInterval = 50ms;
// After this long, a controller whose disk has stalled lets another lead.
constexpr Nanos kLongestTakeOver = 10s;

Status NotLeading(const Election& election) {
  return Failover(fmt::format("{} is not the leader", election.name()));
}

}  // namespace

LeadershipDriver::LeadershipDriver(Runtime& runtime, Election& election, SharedStore& store)
    : runtime_(runtime),
      election_(election),
      store_(store),
      timer_(runtime.loop, [this] { Follow(); }) {
  runtime.driver.StepDown(NotLeading(election));
  // A leader that wakes from a pause finds its members gone, and must not act on that.
  runtime.driver.RequireMandate([this] {
    const auto term = election_.Term();
    return term && term->key == term_key_;
  });
  timer_.Every(kFollowInterval);
}

void LeadershipDriver::Follow() {
  const std::optional<EtcdClient::Fence> term = election_.Term();
  if (!term_key_.empty() && (!term || term->key != term_key_)) {
    spdlog::warn("no longer leading");
    term_key_.clear();
    runtime_.driver.StepDown(NotLeading(election_));
  }
  if (!term || !term_key_.empty()) return;
  if (!taking_over_since_) return TakeOver(*term);
  if (SteadyClock::now() - *taking_over_since_ > kLongestTakeOver) {
    spdlog::error("cannot lead: the store does not answer");
    election_.Resign();
  }
}

// The store's thread first finishes what the last term asked of it, and the loop hears of all that
// before it forgets the term.
void LeadershipDriver::TakeOver(const EtcdClient::Fence& term) {
  taking_over_since_ = SteadyClock::now();
  runtime_.store_loop().Post([this, term, &runtime = runtime_, &store = store_] {
    runtime.loop.Post([&runtime] { runtime.driver.Forget(); });
    Status status = store.Begin(term);
    if (status.ok()) status = runtime.configuration.TakeOver();
    runtime.loop.Post([this, term, status] { OnTakenOver(term, status); });
  });
}

// If the term has ended meanwhile, the mandate keeps the fleet still until the next Follow.
void LeadershipDriver::OnTakenOver(const EtcdClient::Fence& term, const Status& status) {
  taking_over_since_.reset();
  if (!status.ok() && status != last_failure_) spdlog::error("cannot lead: {}", Message(status));
  last_failure_ = status;
  if (!status.ok()) return election_.Resign();
  term_key_ = term.key;
  runtime_.driver.Lead();
  spdlog::info("leading, with the fencing token {}", term.created);
}

}  // namespace beaver::controller
