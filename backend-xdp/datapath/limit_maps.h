#pragma once

#include <span>

#include "backend-xdp/bpf/layout.h"
#include "common/address.h"
#include "ratelimit/meters.h"

namespace beaver::backend {

// What the BPF programs know of the limits. It lasts as long as its Datapath.
class LimitMaps {
 public:
  LimitMaps(beaver_settings& settings, beaver_limiting& limiting, std::span<beaver_cpu> cpus)
      : settings_(settings), limiting_(limiting), cpus_(cpus) {}

  ratelimit::MeterMemory Memory() const;
  // `meters` has these limits. Packets may meet none for the moment that this takes.
  void SetRules(const std::vector<v1::Limit>& limits, const ratelimit::Meters& meters);

  // These make the limiter's own traffic no bypass. Any thread may call them.
  void SetPort(uint16_t port);
  void SetServer(size_t place, const Endpoint& controller);

 private:
  beaver_settings& settings_;
  beaver_limiting& limiting_;
  const std::span<beaver_cpu> cpus_;
};

}  // namespace beaver::backend
