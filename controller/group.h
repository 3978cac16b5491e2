#pragma once

#include <deque>
#include <functional>
#include <map>
#include <optional>

#include "controller/id_allocator.h"
#include "controller/round.h"

namespace beaver::controller {

struct SnapshotRequest {
  ControllerTime deadline;
  Nanos collect_timeout;
  bool allow_partial = false;
  std::optional<std::set<std::string>> recorders;  // If not set, all of them.
  std::function<void(StatusOr<Outcome>)> done;     // Called once.
};

// One group's generations and rounds. It runs one round at a time, in the order of the requests.
class Group {
 public:
  struct Config {
    v1::Group group;
    uint32_t geneve_port = 0;
    uint32_t drift_ppm = 0;
  };

  Group(Ledger& ledger, const Ledger::Entry& entry) : id_(entry.id), ids_(ledger, entry) {}

  // If either differs from before, the generation ends, and with it any round.
  void SetConfig(Config config);
  void SetRoster(Roster roster);

  void OnConfirmed(SessionId member, const v1::Confirmation::Group& confirmed);
  std::optional<DatagramDrop> OnDatagram(const Datagram& datagram, ControllerTime now);
  Round* round() { return running_ ? &running_->round : nullptr; }

  void Request(SnapshotRequest request) { requests_.push_back(std::move(request)); }
  void FailRequests(const Status& why);

  // Appends what to send. Returns whether Plan() has changed since the last call.
  bool Poll(ControllerTime now, Outbox& out);
  ControllerTime NextPoll() const;

  v1::GroupPlan Plan() const;

  // Why a round could not start now.
  struct Obstacle {
    Rejection rejection;
    bool worth_waiting = false;
  };
  std::optional<Obstacle> FindObstacle(bool allow_partial) const;
  Status CheckSnapshotsPossible() const;

  bool HasConfirmed(SessionId member) const { return confirmed_.contains(member); }
  GroupId id() const { return id_; }
  const v1::Group& config() const { return config_.group; }
  Generation generation() const { return generation_; }
  SnapshotId last_id() const { return ids_.last(); }

 private:
  struct Running {
    SnapshotRequest request;
    Round round;
  };

  void OpenGeneration(ControllerTime now);
  void EndRound(ControllerTime now, Outbox& out);
  void ServeRequests(ControllerTime now, Outbox& out);
  bool Serve(SnapshotRequest& request, ControllerTime now, Outbox& out);
  StatusOr<SnapshotId> TakeId();
  Outcome Labelled(Outcome outcome, SnapshotId id) const;

  GroupId id_;
  IdAllocator ids_;
  Config config_;
  Roster roster_;
  Generation generation_;
  Status generation_error_;
  ControllerTime next_generation_try_;
  bool generation_over_ = true;
  bool plan_changed_ = false;
  std::map<SessionId, SnapshotId> confirmed_;  // For this generation: the reservation each knows.
  std::deque<SnapshotRequest> requests_;
  std::optional<Running> running_;
};

}  // namespace beaver::controller
