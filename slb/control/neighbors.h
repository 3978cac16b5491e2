// ARP and neighbour discovery for the SLB's port, as a state machine: frames and times in, frames
// out.
#pragma once

#include <map>

#include "common/clock.h"
#include "slb/packet/neighbor_frames.h"

namespace beaver::slb {

// One of the port's addresses. It has at most one of each family.
struct Subnet {
  Prefix address;
  std::optional<IpAddress> gateway;
};

class Neighbors {
 public:
  using Frame = std::vector<uint8_t>;

  // Each next hop is asked this often at its known MAC address, and then by broadcast until it
  // answers. So one that changes its MAC address in silence is found within the sum of the two.
  static constexpr Nanos kRefreshInterval = 2s;
  static constexpr Nanos kRetryInterval = 250ms;
  // After this many it counts as unreachable. Packets still go to its last address.
  static constexpr int kMostUnanswered = 12;

  struct Reaction {
    std::optional<Frame> reply;
    bool learned = false;  // Resolve now has a new answer.
    bool malformed = false;
  };

  Neighbors(const MacAddress& mac, std::vector<Subnet> subnets, uint16_t vlan = 0)
      : mac_(mac), subnets_(std::move(subnets)), vlan_(vlan) {}

  // Sets the hosts to reach. Only their next hops are tracked, so no traffic can grow the table.
  void SetDestinations(std::span<const IpAddress> destinations);

  // The MAC address of the next hop towards `destination`.
  std::optional<MacAddress> Resolve(const IpAddress& destination) const;
  bool CanReach(const IpAddress& destination) const;

  Reaction OnFrame(std::span<const uint8_t> frame, SteadyClock::time_point now);

  // The requests that are due.
  std::vector<Frame> Poll(SteadyClock::time_point now);

  // They tell the subnet of this port's addresses, which another port may have had.
  std::vector<Frame> Introductions() const;

  // Names a destination that cannot be reached. Empty if there is none.
  std::string Problem() const;

 private:
  struct NextHop {
    bool reachable() const { return mac && unanswered <= kMostUnanswered; }

    std::optional<MacAddress> mac;
    SteadyClock::time_point next_request;
    int unanswered = 0;
  };

  const Subnet* SubnetFor(const IpAddress& other) const;
  std::optional<IpAddress> NextHopTo(const IpAddress& destination) const;
  const NextHop* FindNextHop(const IpAddress& destination) const;

  MacAddress mac_;
  std::vector<Subnet> subnets_;
  uint16_t vlan_;
  std::map<IpAddress, NextHop> next_hops_;
  std::optional<IpAddress> unroutable_;
};

}  // namespace beaver::slb
