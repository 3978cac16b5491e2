#pragma once

#include <list>
#include <map>
#include <optional>

#include "common/model/site.h"
#include "controller/fleet/group_pools.h"
#include "controller/fleet/standby_shards.h"
#include "controller/rounds/id_allocator.h"
#include "controller/rounds/round_scheduler.h"
#include "controller/rounds/shipping_rounds.h"

namespace beaver::controller {

// One group's generations, ids and requests. It serves one request at a time: snapshots in their
// order, and in between them the watch, if there is one. The cuts for a standby run beside those.
class Group {
 public:
  struct Config {
    v1::Group group;
    uint32_t geneve_port = 0;
    uint32_t drift_ppm = 0;
    std::vector<v1::Backend> retiring;
  };

  Group(IdReservations& reservations, const IdReservations::Entry& entry)
      : id_(entry.id), ids_(reservations, entry) {}
  Group(const Group&) = delete;
  Group& operator=(const Group&) = delete;

  // Any change that these make, but to a weight, ends the generation, and with it the rounds in
  // flight.
  void SetConfig(Config config);
  void SetRoster(Roster roster);
  void RemoveRetired(const std::string& name);
  // While there is one, the backends echo UDP on this address, for calibration.
  void SetEcho(std::optional<Endpoint> echo);
  const std::optional<Endpoint>& echo() const { return echo_; }

  void OnConfirmed(SessionId member, const v1::Confirmation::Group& confirmed);
  std::optional<DatagramDrop> OnDatagram(const Datagram& datagram, const Timing& timing);
  RoundScheduler* scheduler() { return scheduler_ ? &*scheduler_ : nullptr; }

  // Refuses a second watch.
  Status Submit(Request request);
  void StopWatch();
  void FailRequests(const Status& why);

  const ShippingRounds& shipping() const { return shipping_; }
  StandbyShards& standby() { return standby_; }
  const StandbyShards& standby() const { return standby_; }
  GroupPools& pools() { return pools_; }
  const GroupPools& pools() const { return pools_; }

  // For a snapshot from elsewhere. Returns whether no round can get one of these ids any more, even
  // after a restart. Until then, ask again.
  bool GiveUpIdsThrough(SnapshotId sid);

  // Who needs a new Plan.
  enum class Replan : uint8_t { kNobody, kSlbs, kEveryone };

  // Appends what to send.
  Replan Poll(ControllerTime now, Outbox& out);
  ControllerTime NextPoll() const;

  v1::GroupPlan Plan(v1::Role reader) const;

  // Why a round could not start now.
  struct Obstacle {
    Rejection rejection;
    bool worth_waiting = false;
  };
  std::optional<Obstacle> FindObstacle(bool allow_partial) const;
  Status CheckSnapshotsPossible() const;
  Status CheckRoundsPossible() const;  // The same, whatever the site's stage.

  // Whether an SLB forwards by the latest plan.
  bool IsCurrent(SessionId slb) const;
  // One that has not confirmed the present configuration, or else empty.
  std::string FindLateMember() const;
  GroupId id() const { return id_; }
  const Roster& roster() const { return roster_; }
  const v1::Group& config() const { return config_.group; }
  // Those that may get traffic, and so belong in a snapshot: configured or retiring.
  std::vector<const v1::Backend*> AllBackends() const;
  Generation generation() const { return params_.generation; }
  SnapshotId last_id() const { return ids_.last(); }

 private:
  void OpenGeneration(ControllerTime now);
  void AdvanceRounds(ControllerTime now, Outbox& out);
  void Ship(ControllerTime now, Outbox& out);
  bool Ships() const { return config().has_pairing() && ShipsLog(config().site().stage()); }
  Nanos CutInterval() const;
  SnapshotId MakeRoomForShipping(Participants& participants, const Request& request) const;
  std::optional<IdRun> TakeConfirmedIds(uint64_t count);
  void ServeRequests(ControllerTime now, Outbox& out);
  Status Serve(Request& request, ControllerTime now, Outbox& out);
  Status RejectOne(Request& request, Rejection why, ControllerTime now);
  bool IsServing(const Request& request) const {
    return scheduler_ && &scheduler_->request() == &request;
  }
  bool SnapshotWaiting() const { return !requests_.empty() && !requests_.front().watch; }
  const Member* FindUnconfirmed(SnapshotId through) const;
  bool AwaitsIds() const { return generation() == Generation() && generation_error_.ok(); }
  void CheckReservation();
  void FollowSlbs();
  StatusOr<IdRun> TakeIds(uint64_t count);

  GroupId id_;
  IdAllocator ids_;
  Config config_;
  Roster roster_;
  GroupPools pools_;
  std::optional<Endpoint> echo_;
  GenerationParams params_;
  Status generation_error_;
  ControllerTime next_generation_try_;
  bool generation_over_ = true;
  // A change of SLBs alone ends the generation too, but waits for a snapshot that outlasts it.
  bool slbs_changed_ = false;
  bool slbs_untold_ = false;  // The backends have not heard of it.
  bool plan_changed_ = false;
  std::map<SessionId, v1::Confirmation::Group> confirmed_;  // For this generation.
  SnapshotId last_ordered_;                                 // The id that the latest orders named.
  bool kernel_muted_ = false;  // Perhaps, by a watch in this generation.
  Timekeeper timekeeper_;
  std::list<Request> requests_;  // The watch is last.
  ControllerTime watch_resumes_;
  std::optional<RoundScheduler> scheduler_;
  ShippingRounds shipping_;
  StandbyShards standby_;
};

}  // namespace beaver::controller
