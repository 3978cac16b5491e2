#pragma once

#include <memory>
#include <span>

#include "common/status.h"
#include "common/unique_fd.h"

struct bpf_program;

namespace beaver::slb {

// The workers' end of a live capture. Each frame goes to a local socket, as one message that holds
// a pcap record. Thread-safe.
class Tap {
 public:
  // Each frame costs a system call, so a worker copies no more than this many a second.
  static constexpr uint32_t kMostPerSecond = 20'000;
  static constexpr uint32_t kLongestFrame = 65535;

  // `filter` is in tcpdump's language. The socket must outlive the tap.
  static StatusOr<std::unique_ptr<Tap>> Create(int socket, const std::string& filter);
  Tap(const Tap&) = delete;
  Tap& operator=(const Tap&) = delete;
  ~Tap();

  bool Matches(std::span<const uint8_t> frame) const;

  // Never waits. Returns false if the reader has fallen behind.
  bool Send(std::span<const uint8_t> frame) const;

 private:
  explicit Tap(int socket);

  int socket_;
  std::unique_ptr<bpf_program> filter_;
};

}  // namespace beaver::slb
