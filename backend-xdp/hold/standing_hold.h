#pragma once

#include <functional>
#include <memory>

#include "backend-xdp/datapath/datapath.h"
#include "backend-xdp/hold/packet_queue.h"

namespace beaver::backend {

// A hold that stays armed. Packets from the network wait from the moment that the backend reaches
// the next id, until Serve has made its cut. Between two cuts there is no moment when one could
// slip past.
//
// If the agent dies, the rest pass. If it hangs, they pass after `time_limit`, and that cut fails.
class StandingHold {
 public:
  // The state that `read` found is that of these ids, unless there is an error.
  using Verdict = std::function<void(IdRun ids, const Status& status)>;

  static StatusOr<std::unique_ptr<StandingHold>> Arm(Datapath& datapath, uint16_t queue,
                                                     Nanos time_limit);
  ~StandingHold();

  // From the next cut on, packets wait only for the ids that are multiples of this.
  void SetStride(uint64_t stride);

  // Readable when Serve is due.
  int fd() const { return queue_.fd(); }
  // Makes a cut if one is due, and lets the packets go. Returns whether some still wait, as the
  // backend has reached yet another id.
  bool Serve(const std::function<Status()>& read, const Verdict& on_cut);

 private:
  explicit StandingHold(Datapath& datapath) : datapath_(datapath), shared_(datapath.log_hold()) {}

  void HoldFromNextId();
  void ReadQueue();
  void AcceptRead();
  void AcceptAllBelowNextCut();
  Status Audit();

  Datapath& datapath_;
  beaver_log_hold& shared_;
  PacketQueue queue_;
  UniqueFd rule_;
  uint64_t stride_ = 1;
  SnapshotId next_;                     // Packets wait once the backend has reached it.
  std::optional<uint32_t> unaccepted_;  // The last packet that has been read.
};

}  // namespace beaver::backend
