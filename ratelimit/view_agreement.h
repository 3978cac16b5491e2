#pragma once

#include <map>
#include <optional>
#include <set>

#include "ratelimit/types.h"

namespace beaver::ratelimit {

// One server's part in agreeing on a team's views.
//
// Servers that can reach each other have the same adverts, and so come to want the same members.
// Each proposes those under a number that is higher than any that it knows of, or else joins
// another's proposal for them. A view is delivered once all of them propose it. There is no quorum,
// so each side of a partition gets a view of its own.
class ViewAgreement {
 public:
  // What the limiters that are attached to this server say.
  struct Held {
    gossip::ViewId latest;
    gossip::ViewId tripped;
    size_t largest = 0;
  };

  // For each server that can be reached, what its advert says of this team, or null.
  void SetAdverts(const std::map<Incarnation, const gossip::Advert::Team*>& adverts);
  // Returns whether the proposal has changed.
  bool Propose(const Held& held, Time now);
  // Returns whether there is a new view. This server's advert must have its proposal.
  bool Deliver();

  const gossip::ViewId& proposal() const { return proposal_; }
  const gossip::ViewId& view() const { return view_; }
  const std::string& view_bytes() const { return view_bytes_; }
  bool InView(Incarnation limiter) const { return view_members_.contains(limiter); }
  // No incarnation if it is attached to none that can be reached.
  Incarnation ServerOf(Incarnation limiter) const;
  // Those that have stopped cleanly, and have not started again.
  bool HasLeft(const std::string& name, Incarnation limiter) const;
  bool idle() const { return wanted_.empty() && farewells_.empty(); }

 private:
  bool Serves(const gossip::ViewId& proposal, const Held& held) const;

  std::map<std::string, gossip::Advert::Member> wanted_;
  uint64_t wanted_digest_ = 0;
  std::map<Incarnation, Incarnation> servers_;
  std::set<Incarnation> farewells_;
  std::vector<gossip::ViewId> proposals_;
  std::optional<Time> unserved_since_;
  gossip::ViewId proposal_;
  gossip::ViewId view_;
  std::set<Incarnation> view_members_;
  std::string view_bytes_;
};

}  // namespace beaver::ratelimit
