// Each controller keeps a key in etcd under a lease, and the one whose key is oldest leads. The
// revision at which that key was made is its fencing token.
//
// A key can go before its lease has run out, while its owner still leads: an etcd leader that wakes
// from a stall revokes leases that its successor has renewed. So the next in line waits for as long
// as that term can last, unless its owner gave it up, or was seen to stop renewing.
#pragma once

#include "beaver/v1/admin.pb.h"
#include "common/etcd/client.h"
#include "common/threads.h"

namespace beaver::controller {

// Thread-safe. It takes part from a thread of its own.
class Election {
 public:
  Election(EtcdClient& etcd, std::string name, std::string address);
  ~Election() { Withdraw(); }

  // Set while this controller leads. By its own clock it ends before another's can begin.
  std::optional<EtcdClient::Fence> Term();

  // Ends the term at once, and joins the queue again at its end.
  void Resign();
  // The same, but for good, and it returns when etcd knows.
  void Withdraw();

  // As last seen, the oldest first. None is the leader while etcd is out of reach.
  std::vector<v1::ControllerStatus> Controllers();
  Status Problem();
  const std::string& name() const { return name_; }

 private:
  void Note(const Status& problem);
  Status Step();
  Status FinishResigning();
  Status HoldLease();
  void WatchLeader(const EtcdClient::Entry& first, bool is_next);
  StatusOr<bool> TakeTurn(const EtcdClient::Fence& term);
  StatusOr<bool> MayStillBeLed();
  void Observe(const std::vector<EtcdClient::Entry>& entries, bool leads,
               SteadyClock::time_point lease_end);

  EtcdClient& etcd_;
  const std::string name_;
  const std::string address_;

  // These belong to the thread.
  EtcdClient::Lease lease_;
  std::string key_;
  bool lost_lease_ = false;
  std::string last_first_;  // The last other controller that was seen first in line.
  bool last_first_ran_out_ = false;
  uint64_t raft_term_ = 0;
  SteadyClock::time_point etcd_settled_;            // Some time after its own last election.
  std::optional<SteadyClock::time_point> turn_at_;  // Once it is first in line.
  std::optional<EtcdClient::Fence> claimed_;        // Once it leads.

  absl::Mutex mutex_;
  bool resigning_ ABSL_GUARDED_BY(mutex_) = false;
  std::optional<EtcdClient::Fence> term_ ABSL_GUARDED_BY(mutex_);
  SteadyClock::time_point lease_end_ ABSL_GUARDED_BY(mutex_);
  std::vector<v1::ControllerStatus> controllers_ ABSL_GUARDED_BY(mutex_);
  Status problem_ ABSL_GUARDED_BY(mutex_) = Failure("etcd has not answered yet");

  std::optional<PeriodicThread> thread_;
};

}  // namespace beaver::controller
