// ARP for the SLB's port, as a state machine: frames and times in, frames out.
#pragma once

#include <map>
#include <optional>
#include <span>
#include <vector>

#include "common/address.h"
#include "common/clock.h"

namespace beaver::slb {

class Neighbors {
 public:
  using Frame = std::vector<uint8_t>;

  static constexpr Nanos kRetryInterval = 250ms;
  static constexpr Nanos kRefreshInterval = 10s;

  struct Reaction {
    std::optional<Frame> reply;
    bool learned = false;  // Resolve now has a new answer.
    bool malformed = false;
  };

  Neighbors(const MacAddress& mac, const Prefix& address, std::optional<IpAddress> gateway)
      : mac_(mac), address_(address), gateway_(gateway) {}

  // Sets the hosts to reach. Only their next hops are tracked, so no traffic can grow the table.
  void SetDestinations(std::span<const IpAddress> destinations);

  // The MAC address of the next hop towards `destination`.
  std::optional<MacAddress> Resolve(const IpAddress& destination) const;

  Reaction OnFrame(std::span<const uint8_t> frame, SteadyClock::time_point now);

  // The requests that are due.
  std::vector<Frame> Poll(SteadyClock::time_point now);

  // Names a destination that cannot be reached yet. Empty if there is none.
  std::string Problem() const;

 private:
  struct NextHop {
    std::optional<MacAddress> mac;
    SteadyClock::time_point next_request;
  };

  std::optional<IpAddress> NextHopTo(const IpAddress& destination) const;
  Frame Build(uint16_t operation, const MacAddress& to_mac, const IpAddress& to) const;

  MacAddress mac_;
  Prefix address_;
  std::optional<IpAddress> gateway_;
  std::map<IpAddress, NextHop> next_hops_;
  std::optional<IpAddress> unroutable_;
};

}  // namespace beaver::slb
