// A device's tc egress filters, and the qdisc that carries them.
#pragma once

#include <string>
#include <vector>

#include "common/netlink.h"

namespace beaver::backend {

struct TcFilter {
  uint16_t priority = 0;
  uint32_t handle = 0;
  std::string kind;
  uint32_t program = 0;  // The id of a BPF filter's program.
};

class TcFilters {
 public:
  // An `ingress` qdisc takes the place of `clsact`, and runs any filter for egress on ingress.
  enum class Qdisc : uint8_t { kNone, kClsact, kIngress };

  TcFilters(nl_sock* socket, int device) : socket_(socket), device_(device) {}

  StatusOr<Qdisc> FindQdisc() const;
  // Replaces an `ingress` qdisc, and its filters with it.
  Status AddClsact(Qdisc present) const;

  // In the order in which they run. With an `ingress` qdisc, these are its filters.
  StatusOr<std::vector<TcFilter>> List() const;

  // Replaces a filter with the same priority and handle. A new one runs first in its priority.
  Status Set(uint16_t priority, uint32_t handle, int program) const;
  Status Remove(const TcFilter& filter) const;

 private:
  nl_sock* socket_;
  int device_;
};

}  // namespace beaver::backend
