#include "ratelimit/view.h"

namespace beaver::ratelimit {

Incarnation View::HomeOf(uint64_t client) const {
  return members_.empty() ? self_ : members_[StableHash(client) % members_.size()];
}

// A peer names a view only to its members.
bool View::OnPeer(Incarnation peer, const gossip::ViewId& theirs) {
  constexpr uint64_t kFurthestStep = 1 << 20;  // So that no peer can use up the numbers.
  if (!WasListed(peer) || IsLater(id_, theirs) || theirs.number() - id_.number() > kFurthestStep)
    return false;
  const bool later = IsLater(theirs, id_);
  if (later) {
    id_ = theirs;
    peers_.clear();
  }
  if (!IsSame(id_, listed_) && !Has(peer))
    peers_.insert(std::ranges::lower_bound(peers_, peer), peer);
  return later;
}

void View::OnOffer(const gossip::ViewId& offered) {
  if (!IsLater(offered, listed_) || IsLater(id_, offered)) return;
  offered_ = offered;
  pages_.Want(offered.digest(), offered.number());
}

std::optional<gossip::Fetch> View::NextFetch(bool again) {
  if (IsLater(id_, offered_)) pages_ = {};
  if (again ? !pages_.collecting() : !pages_.awaits_fetch()) return std::nullopt;
  return pages_.NextFetch();
}

bool View::OnPage(const gossip::Page& page, Sealer& sealer, Time now) {
  const std::optional<std::string> bytes = pages_.Add(page);
  gossip::ViewMembers list;
  if (!bytes || IsLater(id_, offered_) || !list.ParseFromString(*bytes)) return false;
  id_ = listed_ = offered_;
  members_.clear();
  names_.clear();
  for (const gossip::Card& card : list.cards()) {
    const Incarnation member = members_.emplace_back(card.incarnation());
    if (member != self_ && sealer.Learn(card, now)) names_[member] = card.name();
  }
  peers_.clear();
  for (const auto& [peer, name] : names_) peers_.push_back(peer);
  return true;
}

}  // namespace beaver::ratelimit
