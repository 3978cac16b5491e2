// A device's tcx egress programs, which Linux has from 6.6 on. They run ahead of all tc filters,
// and can end a packet's way through them. Debian 12's libbpf and headers do not know of them.
#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "common/status.h"

namespace beaver::backend {

struct TcxPrograms {
  bool operator==(const TcxPrograms&) const = default;

  std::vector<uint32_t> ids;  // In the order in which they run.
  uint64_t revision = 0;      // Each change raises it. The kernel sends no event.
};

// Nothing if the kernel has no tcx, or the device has gone.
std::optional<TcxPrograms> ListTcx(int device);

// These take no BPF link, so the program stays when its process ends.
Status PrependTcx(int device, int program);
Status RemoveTcx(int device, uint32_t id);

}  // namespace beaver::backend
