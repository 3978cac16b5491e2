// Decides which of a pool's backends get flows: heartbeats and times in, weights out.
//
// Health and the operator's settings are kept apart and only combined for the plan, so neither
// overwrites the other. And health never empties the pool:
//
//   - Silence counts against a backend only while another is heard. Otherwise the fault is more
//     likely on the controller's side, and the pool stays as it is.
//   - If no backend would be left to serve, those whose agent has just left serve on, or else those
//     that fail their checks.
//
// A backend that fails its checks keeps its connections for as long as it is heard.
//
// A backup serves only while every other backend is out. One whose agent has just left is not.
#pragma once

#include <deque>
#include <optional>

#include "beaver/v1/admin.pb.h"
#include "common/clock.h"
#include "controller/rounds/member.h"

namespace beaver::controller {

class Pool {
 public:
  // How long backends have to find a controller that has started, or that hears one of them again.
  static constexpr Nanos kGrace = 5s;
  static constexpr size_t kEarlierPools = 8;

  // `service` is the one whose own pool this is, if any.
  void SetConfig(const v1::Group& config, const std::vector<v1::Backend>& retiring = {},
                 const v1::Service* service = nullptr);
  void SetRoster(const Roster& roster);
  void OnHeartbeat(const std::string& name, const v1::Heartbeat& heartbeat, ControllerTime now);

  // Returns whether the plan has changed.
  bool Poll(ControllerTime now);
  ControllerTime NextPoll() const { return next_poll_; }

  v1::PoolState StateOf(const std::string& name) const { return records_.at(name).planned; }
  bool KeepsConnections(const std::string& name) const {
    return records_.at(name).extras.keeps_connections;
  }
  uint32_t HeldBackPercent(const std::string& name) const {
    return records_.at(name).extras.held_back_percent;
  }
  bool Has(const std::string& name) const { return records_.contains(name); }
  // Why a member is not, or should not be, in the pool. Empty if there is no such reason.
  std::string HealthOf(const std::string& name) const;

  // Sets the pool state and weight of each of the plan's backends. It is a GroupPlan or a
  // ServicePool.
  template <typename Message>
  void FillIn(Message& plan, bool with_history) const;
  void Describe(v1::MemberStatus& backend) const;

 private:
  using Weights = std::map<std::string, uint32_t>;

  // As in BackendPlan.
  struct Extras {
    bool operator==(const Extras&) const = default;

    bool keeps_connections = false;
    bool last_resort = false;
    uint32_t held_back_percent = 0;
  };

  struct Record {
    bool wanted() const { return weight != 0 && !drained; }

    uint32_t weight = 0;
    bool drained = false;
    Nanos slow_start{};
    bool backup = false;
    bool withheld = false;  // It is a backup, and another backend can serve.

    bool is_new = true;
    bool member = false;
    bool awaited = false;
    bool sends_heartbeats = false;
    bool just_moved = false;  // It has joined or left since the last Poll.
    v1::Heartbeat checks;
    std::optional<ControllerTime> last_heard;
    ControllerTime last_counted;
    uint32_t beats_to_rise = 0;
    bool silent = true;

    // Unspecified while the controller does not know what the SLBs do with it.
    v1::PoolState by_health = v1::POOL_STATE_OUT;
    v1::PoolState planned = v1::POOL_STATE_OUT;
    bool failing = false;  // It is out for its checks, and not for silence.
    Extras extras;

    bool cold = false;  // It has been out or drained since it last served.
    std::optional<ControllerTime> warming_since;
  };

  Nanos SilenceLimit() const { return Nanos(heartbeat_.interval_ns()) * heartbeat_.fall(); }
  bool Blind(ControllerTime now) const;
  void Hear(Record& record, ControllerTime now);
  void Judge(Record& record, ControllerTime now);
  template <typename Condition>
  bool AnyWanted(Condition condition) const;
  bool Plan(ControllerTime now);
  uint32_t WarmUp(Record& record, ControllerTime now);
  void NoteWeights();

  v1::HealthCheck heartbeat_;
  std::map<std::string, Record> records_;
  std::optional<ControllerTime> last_heard_;  // From any backend.
  ControllerTime spared_until_;
  ControllerTime next_poll_ = ControllerTime::max();
  bool reweighted_ = false;
  Weights serving_;
  std::deque<Weights> earlier_;
};

}  // namespace beaver::controller
