#pragma once

#include <optional>
#include <vector>

#include "backend-xdp/hold/local_traffic.h"
#include "common/status.h"
#include "common/unique_fd.h"

namespace beaver::backend {

// A netfilter queue. Its packets stay in the kernel, and are known here by their ids.
class PacketQueue {
 public:
  // What the kernel says of a packet that it has queued.
  struct Notice {
    uint32_t id = 0;
    uint64_t size = 0;
    std::optional<LocalPacket> local;
  };
  enum class WhenFull : uint8_t { kPass, kDrop };

  Status Bind(uint16_t number, uint64_t most_packets, WhenFull when_full);

  // Readable when there are notices.
  int fd() const { return socket_.get(); }
  std::vector<Notice> ReadNotices() const;
  // The kernel delivers the packets, in order, before these return.
  void Accept(uint32_t packet) const;
  void AcceptUpTo(uint32_t packet) const;

 private:
  void SendVerdict(uint16_t type, uint32_t packet) const;

  uint16_t number_ = 0;
  UniqueFd socket_;
};

}  // namespace beaver::backend
