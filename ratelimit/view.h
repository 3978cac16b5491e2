#pragma once

#include <map>
#include <set>

#include "ratelimit/keyring.h"
#include "ratelimit/pages.h"

namespace beaver::ratelimit {

// The view that a limiter is in, and its peers there.
//
// It may hear of a later view from a peer before its server has sent the list of members. It then
// deals only with those that have spoken to it in that view.
class View {
 public:
  explicit View(Incarnation self) : self_(self) {}

  const gossip::ViewId& id() const { return id_; }
  size_t size() const { return std::max(id_.size(), 1U); }
  bool Has(Incarnation peer) const { return std::ranges::binary_search(peers_, peer); }
  const std::vector<Incarnation>& peers() const { return peers_; }
  bool WasListed(Incarnation peer) const { return names_.contains(peer); }
  std::string NameOf(Incarnation peer) const { return WasListed(peer) ? names_.at(peer) : ""; }
  // The member that adds up this client's rates.
  Incarnation HomeOf(uint64_t client) const;

  // These two return whether the id, or the list of members, has changed.
  bool OnPeer(Incarnation peer, const gossip::ViewId& theirs);
  bool OnPage(const gossip::Page& page, Sealer& sealer, Time now);
  void OnOffer(const gossip::ViewId& offered);
  // What to ask the server for. With `again`, even though pages are on their way.
  std::optional<gossip::Fetch> NextFetch(bool again);

 private:
  const Incarnation self_;
  gossip::ViewId id_;
  gossip::ViewId listed_;  // The latest view whose members it has.
  std::vector<Incarnation> members_;
  std::map<Incarnation, std::string> names_;
  std::vector<Incarnation> peers_;  // In order.
  gossip::ViewId offered_;
  PageCollector pages_;
};

}  // namespace beaver::ratelimit
