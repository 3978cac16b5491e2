#include "ratelimit/view_agreement.h"

namespace beaver::ratelimit {
namespace {

// Limiters that start together get one view.
constexpr Nanos kGatherTime = 150ms;
// A view that is too small wastes the limit, so limiters get time to find another server.
constexpr Nanos kShrinkGrace = 1500ms;

}  // namespace

// A run that has just ended may still be attached somewhere, until its server misses it.
void ViewAgreement::SetAdverts(const std::map<Incarnation, const gossip::Advert::Team*>& adverts) {
  wanted_.clear();
  servers_.clear();
  farewells_.clear();
  proposals_.clear();
  for (const auto& [server, team] : adverts) {
    proposals_.push_back(team != nullptr ? team->proposal() : gossip::ViewId());
    if (team == nullptr) continue;
    for (const uint64_t limiter : team->farewells()) farewells_.emplace(limiter);
  }
  for (const auto& [server, team] : adverts) {
    if (team == nullptr) continue;
    for (const gossip::Advert::Member& member : team->members()) {
      const Incarnation limiter(member.card().incarnation());
      if (farewells_.contains(limiter)) continue;
      servers_[limiter] = server;
      wanted_.try_emplace(member.card().name(), member);
    }
  }
  wanted_digest_ = 0;
  for (const auto& [name, member] : wanted_) {
    wanted_digest_ = StableHash(member.card().incarnation(), wanted_digest_);
    wanted_digest_ = StableHash(member.card().endpoint(), wanted_digest_ + member.revision());
  }
}

bool ViewAgreement::Serves(const gossip::ViewId& proposal, const Held& held) const {
  return proposal.number() != 0 && proposal.digest() == wanted_digest_ &&
         !IsLater(held.latest, proposal) && !IsLater(view_, proposal) &&
         IsLater(proposal, held.tripped);
}

bool ViewAgreement::Propose(const Held& held, Time now) {
  gossip::ViewId next = Serves(proposal_, held) ? proposal_ : gossip::ViewId();
  if (next.number() != 0 || wanted_.empty()) {
    unserved_since_.reset();
  } else {
    if (!unserved_since_) unserved_since_ = now;
    const size_t excused = std::ranges::count_if(
        farewells_, [&](Incarnation limiter) { return view_members_.contains(limiter); });
    const bool shrinks = wanted_.size() + excused < held.largest;
    if (now - *unserved_since_ < (shrinks ? kShrinkGrace : kGatherTime)) return false;
  }
  if (wanted_.empty()) return false;

  uint64_t highest = std::max({held.latest.number(), view_.number(), proposal_.number()});
  for (const gossip::ViewId& other : proposals_) {
    highest = std::max(highest, other.number());
    if (Serves(other, held) && IsLater(other, next)) next = other;
  }
  if (next.number() == 0) {
    next.set_number(highest + 1);
    next.set_digest(wanted_digest_);
  }
  next.set_size(wanted_.size());
  return !IsSame(std::exchange(proposal_, next), next);
}

bool ViewAgreement::Deliver() {
  const auto agrees = [&](const gossip::ViewId& other) { return IsSame(other, proposal_); };
  if (!IsLater(proposal_, view_) || proposal_.digest() != wanted_digest_ ||
      !std::ranges::all_of(proposals_, agrees)) {
    return false;
  }
  view_ = proposal_;
  view_members_.clear();
  gossip::ViewMembers list;
  for (const auto& [name, member] : wanted_) {
    *list.add_cards() = member.card();
    view_members_.emplace(member.card().incarnation());
  }
  view_bytes_ = list.SerializeAsString();
  return true;
}

Incarnation ViewAgreement::ServerOf(Incarnation limiter) const {
  const auto server = servers_.find(limiter);
  return server == servers_.end() ? Incarnation() : server->second;
}

bool ViewAgreement::HasLeft(const std::string& name, Incarnation limiter) const {
  return farewells_.contains(limiter) && !wanted_.contains(name);
}

}  // namespace beaver::ratelimit
