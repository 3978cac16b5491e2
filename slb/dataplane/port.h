#pragma once

#include <memory>
#include <span>
#include <string>
#include <vector>

#include "common/address.h"
#include "slb/dataplane/eal.h"
#include "slb/dataplane/forwarder.h"

namespace beaver::slb {

struct PortOptions {
  std::string name;  // A PCI address or virtual device. Empty for the only port there is.
  uint16_t queues = 1;
  uint16_t mtu = 1500;
  bool checksum_offload = true;  // Where the port has it.
  uint16_t vlan = 0;
  std::vector<MacAddress> multicast;  // What neighbour discovery needs.
  uint32_t longest_frame = 0;         // If not zero, sizes the buffers in place of the MTU.
  uint32_t extra_buffers = 0;
};

// A started ethdev with one receive and one send queue per worker, and its buffer pool.
class Port {
 public:
  static StatusOr<std::unique_ptr<Port>> Open(const Eal& eal, const PortOptions& options);
  Port(const Port&) = delete;
  Port& operator=(const Port&) = delete;
  ~Port();

  // Null if the pool is empty.
  rte_mbuf* NewPacket(std::span<const uint8_t> frame) const;

  struct Stats {
    uint64_t missed = 0;  // Dropped by the device, for want of room or buffers.
    uint64_t sent = 0;
    uint64_t sent_bytes = 0;
  };
  Stats ReadStats() const;
  bool LinkUp() const;
  // AF_PACKET gets frames after the kernel has merged them, too large to forward. This turns that
  // off, and says so. Call it from time to time, as another tool may turn it on again.
  Status StopMerging() const;

  uint16_t id() const { return id_; }
  int node() const;  // Its NUMA node. Negative if it has none.
  uint16_t queues() const { return queues_; }
  const MacAddress& mac() const { return mac_; }
  ChecksumOffloads offloads() const { return offloads_; }
  rte_mempool* pool() const { return pool_; }
  const std::string& driver() const { return driver_; }

 private:
  Port(uint16_t id, uint16_t queues) : id_(id), queues_(queues) {}

  Status Configure(const PortOptions& options);
  Status SetMtu(uint16_t mtu);
  Status ReceiveVlan(uint16_t vlan);
  Status ReceiveMulticast(const std::vector<MacAddress>& groups);
  Status CreatePool(const PortOptions& options, uint32_t descriptors);
  Status Start(const PortOptions& options);

  uint16_t id_;
  uint16_t queues_;
  MacAddress mac_{};
  ChecksumOffloads offloads_;
  std::string driver_;
  std::string interface_;  // The kernel's, beneath AF_XDP or AF_PACKET.
  bool filters_vlans_ = false;
  rte_mempool* pool_ = nullptr;
};

}  // namespace beaver::slb
