#include "ratelimit/links.h"

namespace beaver::ratelimit {
namespace {

constexpr Nanos kProbeInterval = 1s;
constexpr Nanos kLongestRoundTrip = 250ms;

}  // namespace

void Links::OnSent(Incarnation peer, uint64_t number, bool pushed, Time now) {
  Link& link = links_[peer];
  if (!link.unanswered_since) link.unanswered_since = now;
  if (!link.no_direct_answer_since) link.no_direct_answer_since = now;
  if (pushed) link.last_push = number;
  link.last_sent = now;
}

void Links::OnAnswer(Incarnation peer, uint64_t number, bool same_view, bool relayed, Time now) {
  const auto found = links_.find(peer);
  if (found == links_.end()) return;
  Link& link = found->second;
  if (!relayed) {
    link.no_direct_answer_since.reset();
    link.cut = false;
  }
  if (same_view)
    link.unanswered_since = number >= link.last_push ? std::nullopt : std::optional(now);
  if (!link.unanswered_since && !link.no_direct_answer_since) links_.erase(found);
}

void Links::Forget(const std::function<bool(Incarnation)>& has_gone) {
  std::erase_if(links_, [&](const auto& entry) { return has_gone(entry.first); });
}

void Links::OnNewView() {
  std::erase_if(links_, [](const auto& entry) { return !entry.second.cut; });
  for (auto& [peer, link] : links_) link.unanswered_since.reset();
  silent_peers_ = 0;
  failed_ = false;
}

void Links::Poll(Time now, std::set<Incarnation>& due) {
  silent_peers_ = 0;
  failed_ = false;
  for (auto& [peer, link] : links_) {
    const Nanos silence = now - link.unanswered_since.value_or(now);
    link.cut = now - link.no_direct_answer_since.value_or(now) >= kCutAfter;
    if (silence >= kCutAfter) ++silent_peers_;
    if (silence >= kFailAfter) failed_ = true;
    if ((link.unanswered_since && silence < kFailAfter) || now - link.last_sent >= kProbeInterval)
      due.insert(peer);
  }
}

bool Links::IsCut(Incarnation peer) const {
  const auto link = links_.find(peer);
  return link != links_.end() && link->second.cut;
}

bool Links::TakesMass(Incarnation peer, Time now) const {
  const auto link = links_.find(peer);
  return link == links_.end() ||
         now - link->second.unanswered_since.value_or(now) < kLongestRoundTrip;
}

std::vector<Incarnation> Links::LastingCuts(Time now) const {
  std::vector<Incarnation> peers;
  for (const auto& [peer, link] : links_) {
    if (now - link.no_direct_answer_since.value_or(now) >= kFailAfter) peers.push_back(peer);
  }
  return peers;
}

}  // namespace beaver::ratelimit
