#pragma once

#include <functional>
#include <map>
#include <memory>
#include <vector>

#include "slb/port.h"
#include "slb/worker.h"

namespace beaver::slb {

// The workers of one port, as the control thread sees them. Use it on DPDK's main lcore only.
class Dataplane {
 public:
  static StatusOr<std::unique_ptr<Dataplane>> Create(const Port& port, IdleMode idle,
                                                     const ForwarderOptions& options);
  ~Dataplane();

  void Start();  // One worker per queue, each on an lcore of its own.
  void Stop();
  void Wait();  // Until the workers have ended.

  // When this returns, no worker uses the previous tables any more.
  void Publish(std::unique_ptr<const Tables> tables);

  // Readable when ReceiveArp has frames to pass on.
  int arp_fd() const { return arp_event_.get(); }
  void ReceiveArp(const std::function<void(std::span<const uint8_t>)>& handle);
  void SendArp(std::span<const uint8_t> frame);

  std::map<std::string, uint64_t> ReadCounters() const;

 private:
  explicit Dataplane(const Port& port) : port_(port) {}

  const Port& port_;
  WorkerLinks links_;
  UniqueFd arp_event_;
  std::unique_ptr<const Tables> tables_;
  std::vector<std::unique_ptr<Worker>> workers_;
};

}  // namespace beaver::slb
