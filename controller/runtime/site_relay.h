#pragma once

#include <functional>
#include <map>
#include <optional>
#include <set>

#include "controller/runtime/fleet_driver.h"
#include "controller/runtime/restore_relay.h"

namespace beaver::controller {

// Asks a standby's shards about their cuts, and takes over a later role than the controller's from
// any backend. It also calls off a switchover that no command is waiting for. Use it on the loop
// only.
class SiteRelay {
 public:
  // Saves a group's role, and then runs `done` on the loop.
  using Adopter = std::function<void(const std::string& group, const v1::SiteState& site,
                                     EventLoop::Task done)>;

  SiteRelay(FleetDriver& driver, const RestoreRelay& claims, Adopter adopt)
      : driver_(driver), claims_(claims), adopt_(std::move(adopt)) {}

  void OnReport(SessionId session, const v1::ShardReport& report);

  // Returns the question's id, for AnswerTo and Forget.
  uint64_t Ask(SessionId session, v1::CutQuestion question);
  void OnAnswer(SessionId session, const v1::CutAnswer& answer);
  const std::optional<v1::CutAnswer>& AnswerTo(uint64_t question) const {
    return questions_.at(question).second;
  }
  void Forget(uint64_t question) { questions_.erase(question); }

 private:
  FleetDriver& driver_;
  const RestoreRelay& claims_;
  const Adopter adopt_;
  std::set<std::string> adopting_;
  uint64_t last_question_ = 0;
  std::map<uint64_t, std::pair<SessionId, std::optional<v1::CutAnswer>>> questions_;
};

}  // namespace beaver::controller
