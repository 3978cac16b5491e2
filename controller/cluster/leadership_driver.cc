#include "controller/cluster/leadership_driver.h"

#include <spdlog/spdlog.h>

#include "common/rpc/rpc.h"

namespace beaver::controller {
namespace {

constexpr Nanos kSuccessionInterval = 50ms;

Status NotLeading(const Election& election) {
  return Failover(fmt::format("{} is not the leader", election.name()));
}

}  // namespace

LeadershipDriver::LeadershipDriver(EventLoop& loop, Election& election, SharedStore& store,
                                   Configuration& configuration, FleetDriver& driver)
    : election_(election),
      store_(store),
      configuration_(configuration),
      driver_(driver),
      timer_(loop, [this] { Follow(); }) {
  driver.StepDown(NotLeading(election));
  // A leader that wakes from a pause finds its members gone, and must not act on that.
  driver.RequireMandate([this] {
    const auto term = election_.Term();
    return term && term->key == term_key_;
  });
  timer_.Every(kSuccessionInterval);
}

void LeadershipDriver::Follow() {
  const std::optional<EtcdClient::Fence> term = election_.Term();
  if (!term_key_.empty() && (!term || term->key != term_key_)) {
    spdlog::warn("no longer leading");
    term_key_.clear();
    driver_.StepDown(NotLeading(election_));
  }
  if (term && term_key_.empty()) {
    const Status status = TakeOver(*term);
    if (!status.ok() && status != last_failure_) spdlog::error("cannot lead: {}", Message(status));
    last_failure_ = status;
    if (!status.ok()) election_.Resign();
  }
  driver_.Poll();
}

Status LeadershipDriver::TakeOver(const EtcdClient::Fence& term) {
  RETURN_IF_ERROR(store_.Begin(term));
  driver_.fleet() = Fleet(store_, ControllerClock::now());
  RETURN_IF_ERROR(configuration_.TakeOver());
  term_key_ = term.key;
  driver_.Lead();
  spdlog::info("leading, with the fencing token {}", term.created);
  return OkStatus();
}

}  // namespace beaver::controller
