// What all of the rate limiter's state machines share. None of them has a socket, clock or thread.
#pragma once

#include <vector>

#include "beaver/v1/gossip.pb.h"
#include "common/clock.h"
#include "proto/wire/ids.h"

namespace beaver::ratelimit {

namespace gossip = v1::gossip;

// The clock by which one host meters its packets. It is above zero.
using Time = std::chrono::time_point<struct LimiterClock, Nanos>;

inline double Seconds(Nanos time) { return std::chrono::duration<double>(time).count(); }

// Follows from a limit's name and from what it counts, so it outlasts a change of rate or scope.
using LimitId = StrongId<struct LimitIdTag, uint32_t>;
LimitId IdOf(const v1::Limit& limit);

// The same in every release and on every host.
uint64_t StableHash(std::string_view bytes, uint64_t seed = 0);
uint64_t StableHash(uint64_t number, uint64_t seed = 0);

// The limiters that share one group's limits: its backends, or the SLBs.
inline std::string TeamName(const std::string& group, bool backends) {
  return group + (backends ? "/out" : "/in");
}

inline bool IsSame(const gossip::ViewId& a, const gossip::ViewId& b) {
  return a.number() == b.number() && a.digest() == b.digest();
}

inline bool IsLater(const gossip::ViewId& a, const gossip::ViewId& b) {
  return std::pair(a.number(), a.digest()) > std::pair(b.number(), b.digest());
}

// A datagram that is yet to be sealed.
struct Outgoing {
  Incarnation to;
  gossip::Datagram datagram;
  Incarnation relay;  // If set, the server that is to carry it.
};

using Outbox = std::vector<Outgoing>;

// One that is ready for the wire.
struct Sealed {
  Incarnation to;
  std::string bytes;
};

}  // namespace beaver::ratelimit
