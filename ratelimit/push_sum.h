#pragma once

#include <map>
#include <optional>
#include <span>

#include "ratelimit/types.h"

namespace beaver::ratelimit {

// The entry for a limit, which is added if need be.
gossip::Exchange::Entry& EntryFor(LimitId limit, gossip::Exchange& exchange);

// Estimates the mean of each limit's demand over one view.
//
// A limiter keeps a part of its mass, and pushes the rest to peers. Each datagram holds the total
// of all that was ever pushed to its recipient, who adds what is new. So a loss only delays mass,
// and a duplicate adds none. The sums are integers, and exact.
class PushSum {
 public:
  PushSum() = default;
  explicit PushSum(std::vector<LimitId> limits);

  // This limiter's own part of the sum. A limit that it did not start with is passed over.
  void SetValue(LimitId limit, double value);
  void Push(std::span<const Incarnation> peers);
  void Write(Incarnation peer, gossip::Exchange& exchange) const;
  void Take(Incarnation peer, const gossip::Exchange& exchange);

  // Nothing while it has too little weight to tell.
  std::optional<double> Mean(LimitId limit) const;
  double weight() const;

 private:
  using Mass = std::vector<uint64_t>;  // Each limit's, and then the weight. Signed, modulo 2^64.
  struct Peer {
    Mass pushed;
    Mass taken;
    uint64_t number = 0;  // Of the latest exchange that was taken.
  };

  size_t PlaceOf(LimitId limit) const;
  Peer& PeerOf(Incarnation peer);

  std::vector<LimitId> limits_;
  Mass values_;
  Mass mass_ = {0};
  std::map<Incarnation, Peer> peers_;
};

}  // namespace beaver::ratelimit
