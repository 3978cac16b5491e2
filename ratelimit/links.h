#pragma once

#include <functional>
#include <map>
#include <optional>
#include <set>

#include "ratelimit/types.h"

namespace beaver::ratelimit {

// Tells, from the answers to exchanges, which of a view's peers can be reached, and how.
class Links {
 public:
  // With no direct answer for this long, a link is blacklisted. What goes to that peer is then
  // relayed, and a copy probes the link.
  static constexpr Nanos kCutAfter = 800ms;
  // With no answer at all for this long, the relay has failed too.
  static constexpr Nanos kFailAfter = 3s;

  // `pushed` says that it bears mass that no earlier one did.
  void OnSent(Incarnation peer, uint64_t number, bool pushed, Time now);
  void OnAnswer(Incarnation peer, uint64_t number, bool same_view, bool relayed, Time now);
  // Nothing is owed in a new view, but the blacklist stays.
  void OnNewView();
  void Forget(const std::function<bool(Incarnation)>& has_gone);
  // Adds the peers that are due an exchange.
  void Poll(Time now, std::set<Incarnation>& due);

  bool IsCut(Incarnation peer) const;
  // Mass that went to a silent peer would be missed until it is settled.
  bool TakesMass(Incarnation peer, Time now) const;
  // These two are as of the last Poll.
  size_t silent_peers() const { return silent_peers_; }
  bool failed() const { return failed_; }
  // Those that have been blacklisted for so long that it is no mere loss.
  std::vector<Incarnation> LastingCuts(Time now) const;

 private:
  struct Link {
    std::optional<Time> unanswered_since;
    std::optional<Time> no_direct_answer_since;
    uint64_t last_push = 0;
    Time last_sent;
    bool cut = false;
  };

  std::map<Incarnation, Link> links_;  // Only those with something open.
  size_t silent_peers_ = 0;
  bool failed_ = false;
};

}  // namespace beaver::ratelimit
