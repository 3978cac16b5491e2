#pragma once

#include <functional>
#include <map>
#include <memory>
#include <vector>

#include "slb/dataplane/port.h"
#include "slb/dataplane/worker.h"

namespace beaver::slb {

// The workers of one port, as the control thread sees them. Use it on DPDK's main lcore only.
class Dataplane {
 public:
  static StatusOr<std::unique_ptr<Dataplane>> Create(const Port& port, IdleMode idle,
                                                     ForwarderOptions options);
  ~Dataplane();

  void Start();  // One worker per queue, each on an lcore of its own.
  // The lcores of the workers that are on another NUMA node than the port.
  std::vector<unsigned> DistantWorkers() const;
  void Stop();
  void Wait();  // Until the workers have ended.

  // When this returns, no worker uses the previous tables any more.
  void Publish(std::unique_ptr<const Tables> tables);

  // Whether every worker has gone round its loop since the last call.
  bool MadeProgress();

  const Tables& tables() const { return *tables_; }
  FlowTables& flows() { return flows_; }

  // Null ends the capture. When this returns, no worker uses the previous tap any more.
  void SetTap(std::unique_ptr<const Tap> tap);

  // Readable when ReceiveNeighborFrames has frames to pass on.
  int neighbor_fd() const { return neighbor_event_.get(); }
  void ReceiveNeighborFrames(const std::function<void(std::span<const uint8_t>)>& handle);
  void SendOwn(std::span<const uint8_t> frame);

  std::map<std::string, uint64_t> ReadCounters(bool zeros_too = false) const;

  uint64_t CountProbeAnswers(TargetIndex backend) const;

  // Packets and bytes, for a TargetIndex or a VipIndex.
  template <typename Index>
  std::pair<uint64_t, uint64_t> ReadTraffic(Index index) const {
    std::pair<uint64_t, uint64_t> sum;
    for (const auto& worker : workers_) {
      sum.first += worker->forwarder().traffic(index).packets.value();
      sum.second += worker->forwarder().traffic(index).bytes.value();
    }
    return sum;
  }

 private:
  Dataplane(const Port& port, const ForwarderOptions& options);

  const Port& port_;
  WorkerLinks links_;
  UniqueFd neighbor_event_;
  std::unique_ptr<const Tables> tables_;
  std::unique_ptr<const Tap> tap_;
  FlowTables flows_;
  std::vector<std::unique_ptr<Worker>> workers_;
};

}  // namespace beaver::slb
