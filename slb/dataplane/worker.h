#pragma once

#include <poll.h>

#include <atomic>
#include <vector>

#include "common/unique_fd.h"
#include "slb/dataplane/forwarder.h"
#include "slb/dataplane/tap.h"

struct rte_rcu_qsbr;
struct rte_ring;

namespace beaver::slb {

// What a worker does when its queue is empty.
enum class IdleMode : uint8_t {
  kSpin,
  kSleep,
  kExit,  // For a port that reads a file.
};

// What the workers share with the control thread, which owns it all.
struct WorkerLinks {
  uint16_t port = 0;
  IdleMode idle = IdleMode::kSpin;
  std::atomic<const Tables*> tables = nullptr;
  std::atomic<const Tap*> tap = nullptr;
  std::atomic<bool> stopping = false;
  rte_rcu_qsbr* rcu = nullptr;
  rte_ring* neighbor_in = nullptr;  // From any worker.
  rte_ring* own_out = nullptr;      // To worker 0.
  int neighbor_event = -1;
};

// Receives, forwards and sends on one queue pair, to completion.
class Worker {
 public:
  Worker(WorkerLinks& links, uint16_t queue, const ForwarderOptions& options, FlowTables& flows);

  void Run();
  void Wake() const;  // From any thread.

  const Forwarder& forwarder() const { return forwarder_; }

  // Whether it has gone round its loop since the last call. Any thread may ask.
  bool MadeProgress() { return progressed_.exchange(false); }

 private:
  using Packets = std::span<rte_mbuf*>;

  void Forward(Packets received, SlbTime now);
  void Capture(Packets packets);
  void Send(Packets packets);
  void HandOver(Packets packets);
  void SendOwn();
  void Sleep();

  WorkerLinks& links_;
  const uint16_t queue_;
  Forwarder forwarder_;
  TokenBucket capture_limit_{Tap::kMostPerSecond};
  std::atomic<bool> progressed_ = true;
  UniqueFd wakeup_;
  std::vector<pollfd> sleep_on_;
};

}  // namespace beaver::slb
