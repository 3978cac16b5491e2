// What makes a looped capture more like live traffic: more flows than it holds, and snapshots.
#pragma once

#include <memory>
#include <thread>

#include "slb/dataplane/port.h"

namespace beaver::slb {

// On each pass over the capture, adds one more to the source port of every plain packet, and starts
// again after `variants` passes. It must outlive the workers.
class PortVariation {
 public:
  PortVariation(const Port& port, uint32_t packets_in_capture, uint32_t variants);

 private:
  struct alignas(64) Queue {
    uint32_t packets_in_capture;
    uint32_t variants;
    uint32_t position = 0;
    uint32_t variant = 0;
  };

  static uint16_t Vary(uint16_t port, uint16_t queue, rte_mbuf** packets, uint16_t count,
                       uint16_t most, void* state);

  std::vector<Queue> queues_;
};

// Keeps runs of ids scheduled in the cells, as a controller's watch does, until it is destroyed.
std::jthread ScheduleSnapshots(std::vector<std::shared_ptr<SidCell>> cells, SnapshotId after,
                               double rate);

}  // namespace beaver::slb
