#pragma once

#include <optional>

#include "common/clock.h"
#include "common/files.h"

namespace beaver::slb {

struct ReplayOptions {
  Path services;
  Path input;
  Path output;
  std::optional<Nanos> loop;  // In place of `output`: repeat the capture this long.
  uint64_t sid = 1;
  uint16_t mtu = 1500;
  size_t flows = size_t{1} << 20;
  // These are for `loop` only.
  uint16_t workers = 1;
  uint32_t port_variants = 1;
  double snapshot_rate = 0;
};

// Runs the real worker on a capture, with every backend in the pool, and prints the counters.
Status Replay(const ReplayOptions& options);

}  // namespace beaver::slb
