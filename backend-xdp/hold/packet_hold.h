#pragma once

#include <memory>

#include "backend-xdp/datapath/datapath.h"
#include "backend-xdp/hold/local_traffic.h"
#include "backend-xdp/hold/packet_queue.h"
#include "common/unique_fd.h"

namespace beaver::backend {

// Holds arriving and local packets in a kernel queue from the moment that the backend reaches an
// id. It exists for one snapshot only, so that packets pay nothing for it otherwise.
//
// If the agent dies, the kernel drops what waits and lets the rest pass. If the agent hangs, BPF
// stops adding to the queue shortly after the time limit.
class PacketHold {
 public:
  struct Limits {
    Nanos time = 1s;
    uint64_t bytes = 64 << 20;
    std::set<uint16_t> passed_local_ports;
  };

  struct Result {
    Status status;  // An error if any packet may have got past.
    Nanos held{};
    uint64_t packets = 0;
    bool evaded = false;  // Some never came to netfilter, which the host's set-up must explain.
  };

  // Whether Arm could work on this host. No packet is affected, but there must be no other hold.
  static Status Try(Datapath& datapath, uint16_t queue);

  static StatusOr<std::unique_ptr<PacketHold>> Arm(Datapath& datapath, uint16_t queue,
                                                   SnapshotId sid, const Limits& limits);
  ~PacketHold() { Release(); }

  // Readable when Poll has packets to note.
  int fd() const { return packets_.fd(); }
  // Lets go what need not wait, such as the local traffic of `commands`, which are running. An
  // error once the size limit is reached.
  Status Poll(std::span<const pid_t> commands);
  std::string Advice() const { return local_.Advice(); }

  // Lets the packets go in their order of arrival, ahead of any new one.
  Result Release();

 private:
  PacketHold(Datapath& datapath, uint16_t queue, const Limits& limits)
      : datapath_(datapath), queue_(queue), limits_(limits), local_(limits.passed_local_ports) {}

  Status Bind();
  void ReadQueue(std::span<const pid_t> commands = {});
  void AcceptAll();
  uint64_t CountMissing();

  Datapath& datapath_;
  const uint16_t queue_;
  const Limits limits_;
  PacketQueue packets_;
  UniqueFd rule_;
  LocalTraffic local_;
  uint64_t queued_ = 0;
  uint64_t held_ = 0;  // Those of `queued_` that were not let go at once.
  KernelTime first_held_;
  uint32_t last_packet_ = 0;
  bool released_ = false;
};

}  // namespace beaver::backend
